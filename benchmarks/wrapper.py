"""The time that a wrapper adds to a step, on an env that itself does nothing."""

import functools
import warnings

import gymnasium as gym

from benchmarks.timing import fastest, use_one_core
from gym_resetting import ResetWrapper

STEPS = 200_000


class Idle(gym.Env):
    observation_space = action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, 0.0, False, False, {}


def walk(env):
    env.reset(seed=0)
    for _ in range(STEPS):
        env.step(0)


def main():
    use_one_core()
    warnings.filterwarnings("ignore", "nothing has read")
    protocols = ("none", "stochastic:0.001", "sharp:1000", "luby:256", "auto", "stochastic:0.01")
    envs = {"bare": Idle(), "RecordEpisodeStatistics": gym.wrappers.RecordEpisodeStatistics(Idle())}
    envs |= {protocol: ResetWrapper(Idle(), protocol) for protocol in protocols}
    times = fastest({name: functools.partial(walk, env) for name, env in envs.items()}, rounds=15)
    for name in list(envs)[1:]:
        print(f"{name:26}{(times[name] - times['bare']) / STEPS * 1e9:6.0f} ns added per step")


if __name__ == "__main__":
    main()
