"""How `backtrack` goes back in real third-party envs. `make third-party` installs them first."""

import copy
import importlib
import os
import warnings

import gymnasium as gym
import numpy as np

from benchmarks.results import keep
from benchmarks.snapshots import cost
from benchmarks.timing import use_one_core
from gym_resetting import ResetWrapper, restore, snapshot
from gym_resetting.interop.values import same_values

TRIALS, STEPS = 10, 30
HEADINGS = "Env", "Goes back by", "A snapshot", "Replays that agree"


class Crafter(gym.Env):
    observation_space = gym.spaces.Box(0, 255, (64, 64, 3), np.uint8)
    action_space = gym.spaces.Discrete(17)

    def __init__(self):
        self.game = importlib.import_module("crafter").Env(seed=0)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.game.reset(), {}

    def step(self, action):
        observation, reward, done, info = self.game.step(action)
        return observation, reward, done, False, info


class DeepSea(gym.Env):
    observation_space, action_space = gym.spaces.Box(0, 1, (900,)), gym.spaces.Discrete(2)

    def __init__(self):
        module = importlib.import_module("bsuite.environments.deep_sea")
        self.sea = module.DeepSea(30, seed=0, mapping_seed=0)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.sea.reset().observation.ravel(), {}

    def step(self, action):
        step = self.sea.step(action)
        return step.observation.ravel(), step.reward, step.last(), False, {}


def made(name, **arguments):
    return lambda: gym.make(name, **arguments)


ENVS = {
    "Crafter, behind an adapter": Crafter,
    "bsuite's deep sea of 30, behind an adapter": DeepSea,
    "dm_control's reacher-hard, through Shimmy": made("shimmy:dm_control/reacher-hard-v0"),
    "dm_control's reach_site_features": made("shimmy:dm_control/reach_site_features-v0"),
    "Meta-World's door-open": made("metaworld:Meta-World/MT1", env_name="door-open-v3", seed=0),
    "OGBench's cube-single": made("ogbench.manipspace:cube-single-v0"),
    "FrankaKitchen": made("gymnasium_robotics:FrankaKitchen-v1"),
    "panda-gym's PandaPush": made("panda_gym:PandaPush-v3"),
    "FlappyBird, a pygame game": made("flappy_bird_gymnasium:FlappyBird-v0", use_lidar=False),
    "highway-env's highway-fast": made("highway_env:highway-fast-v0"),
    "POPGym's MineSweeperMedium": made("popgym:popgym-MineSweeperMedium-v0"),
    "LunarLander": made("LunarLander-v3"),
    "PushT": made("gym_pusht:gym_pusht/PushT-v0"),
    "MiniHack's MazeWalk-15x15": made(
        "minihack:MiniHack-MazeWalk-15x15-v0", observation_keys=("glyphs",)
    ),
}


def walk(env, actions):
    steps = []
    for action in actions:
        steps.append(copy.deepcopy(env.step(action)[:4]))
        if any(steps[-1][2:]):
            break
    return tuple(steps)


def by_snapshot(env):
    """Each trial compares the steps after a snapshot with those after a reset and a restore."""
    agreed = restores_agreed = 0
    for trial in range(TRIALS):
        actions = [env.action_space.sample() for _ in range(trial + STEPS)]
        env.reset(seed=trial)
        for action in actions[:trial]:
            if any(env.step(action)[2:4]):
                env.reset()
        saved, walks = snapshot(env), [walk(env, actions[trial:])]
        for _ in range(2):
            env.reset()
            restore(env, saved, rng=True)
            walks.append(walk(env, actions[trial:]))
        agreed += same_values(*walks[:2])
        restores_agreed += same_values(*walks[1:])
    time, size = cost(env, count=30)
    also = f"; two restores, {restores_agreed}" * (agreed < TRIALS)
    return f"{time * 1000:.1f} ms, {size / 1000:.0f} kB", f"{agreed} of {TRIALS}{also}"


def by_replay(wrapper):
    agreed = 0
    for trial in range(TRIALS):
        actions, walks = [wrapper.action_space.sample() for _ in range(5 * STEPS)], []
        for seed in (trial, trial + TRIALS, trial):
            wrapper._controller.backend.begin_level(seed)
            walks.append(walk(wrapper.env, actions))
        agreed += same_values(walks[0], walks[2])
    return "none", f"{agreed} of {TRIALS}"


def main():
    use_one_core()
    os.environ.update(SDL_VIDEODRIVER="dummy", MUJOCO_GL="disable")
    warnings.simplefilter("ignore")
    rows = []
    for name, make in ENVS.items():
        wrapper = ResetWrapper(make(), "backtrack", "truncate")
        wrapper.reset(seed=0)
        wrapper.action_space.seed(0)
        backend = wrapper._controller.backend
        cells = by_replay(wrapper) if backend.uses_replay else by_snapshot(wrapper.env)
        rows.append(dict(zip(HEADINGS, (name, backend.restorer.name, *cells), strict=True)))
    keep("third_party", rows)


if __name__ == "__main__":
    main()
