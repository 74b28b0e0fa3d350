"""The time that a wrapper adds to a step, on an env that itself does nothing."""

import functools

import gymnasium as gym
from stable_baselines3.common.monitor import Monitor

from benchmarks.results import keep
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
        if env.step(0)[3]:
            env.reset()


class Paying(Idle):
    """Its reward changes at every step, which `auto` has to follow to guess at success."""

    reward = 1.0

    def step(self, action):
        self.reward = -self.reward
        return 0, self.reward, False, False, {}


def main():
    use_one_core()
    protocols = ("none", "stochastic:0.001", "sharp:1000", "stochastic:0.01", "auto")
    envs = {"Gymnasium's `RecordEpisodeStatistics`": gym.wrappers.RecordEpisodeStatistics(Idle())}
    envs |= {f"`{protocol}`": ResetWrapper(Idle(), protocol) for protocol in protocols}
    envs["`stochastic:0.001`, teleporting"] = ResetWrapper(Idle(), 0.001, "teleport")
    envs["SB3's `Monitor`"] = Monitor(Idle())
    envs["SB3's `Monitor` around `stochastic:0.001`"] = Monitor(ResetWrapper(Idle(), 0.001))
    envs["`auto`, guessing success from ever-changing rewards"] = ResetWrapper(Paying(), "auto")
    walkers = envs | {Idle: Idle(), Paying: Paying()}
    times = fastest({name: functools.partial(walk, env) for name, env in walkers.items()}, 15)
    added = {name: times[name] - times[type(env.unwrapped)] for name, env in envs.items()}
    keep(
        "wrapper",
        [{"Wrapper": n, "Nanoseconds": f"{t / STEPS * 1e9:,.0f}"} for n, t in added.items()],
    )


if __name__ == "__main__":
    main()
