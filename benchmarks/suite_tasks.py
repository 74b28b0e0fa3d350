"""The tasks of the suite, each set up as a user of its package would do it for PPO."""

import functools
import importlib
import random
from collections.abc import Callable
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.toy_text.frozen_lake import generate_random_map
from gymnasium.wrappers import FlattenObservation, TimeLimit, TransformObservation

from benchmarks.small_games import BinPacking, JobShop
from examples import coins


class Task(NamedTuple):
    make: Callable[[], gym.Env]
    kind: str
    is_normalised: bool = False
    is_set_aside: bool = False  # No design is tried on it, so that it can test the final one.
    is_ours: bool = False


class Bsuite(gym.Env):
    """One of bsuite's envs, which take their seed when they are made."""

    def __init__(self, module, name, **arguments):
        kind = getattr(importlib.import_module(f"bsuite.{module}"), name)
        self._make = functools.partial(kind, **arguments)
        self.game = self._make()
        size = int(np.prod(self.game.observation_spec().shape))
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (size,))
        self.action_space = gym.spaces.Discrete(self.game.action_spec().num_values)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.game = self.game if seed is None else self._make(seed=seed)
        return self.game.reset().observation.ravel(), {}

    def step(self, action):
        step = self.game.step(action)
        return step.observation.ravel(), float(step.reward), step.last(), False, {}


class Sokoban(gym.Env):
    """`gym-sokoban` has the old API, and draws its levels from the global streams."""

    observation_space, action_space = gym.spaces.Box(0, 1, (7 * 7 * 6,)), gym.spaces.Discrete(4)

    def __init__(self):
        module = importlib.import_module("gym_sokoban.envs")
        self.game = module.SokobanEnv(dim_room=(7, 7), num_boxes=2, reset=False)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        if seed is not None:
            random.seed(seed)
            np.random.seed(seed)  # noqa: NPY002
        self.game.reset(render_mode="tiny_rgb_array")
        return self._observation(), {}

    def step(self, action):
        _, reward, done, info = self.game.step(int(action) + 1, "tiny_rgb_array")
        won = bool(info.get("all_boxes_on_target"))
        return self._observation(), reward, won, done and not won, {"is_success": won}

    def _observation(self):
        return np.eye(6, dtype=np.float32)[self.game.room_state].ravel()


def one_hot(env, sizes):
    """Each number of the observation becomes a row of so many zeros, with a single one."""
    firsts = np.cumsum([0, *sizes[:-1]])

    def encode(observation):
        encoded = np.zeros(sum(sizes), np.float32)
        encoded[firsts + np.maximum(np.ravel(observation), 0)] = 1
        return encoded

    return TransformObservation(env, encode, gym.spaces.Box(0, 1, (sum(sizes),)))


def minatar(game):
    return FlattenObservation(importlib.import_module("minatar.gym").BaseEnv(game))


def four_room():
    package = importlib.import_module("mo_gymnasium")
    env = package.wrappers.LinearReward(package.make("four-room-v0"), np.ones(3))
    return one_hot(env, [13, 13] + [2] * 12)


def puzzle(is_sparse):
    env = gym.make("sliding_puzzles:SlidingPuzzles-v0", w=3, sparse_rewards=is_sparse)
    return one_hot(TimeLimit(env, 200), [9] * 9)


def racetrack():
    importlib.import_module("racetrackgym").register_racetrack_envs()
    env = gym.make("racetrack-barto_big-v0", rt_args="-n", render_mode=None)
    return FlattenObservation(TimeLimit(env, 200))


def frozen_lake():
    desc = generate_random_map(16, p=0.9, seed=0)
    return gym.make("FrozenLake-v1", desc=desc, max_episode_steps=400)


TASKS = {
    "Freeway": Task(lambda: minatar("freeway"), "score, stochastic"),
    "four-room": Task(four_room, "score"),
    "CartpoleSwingup": Task(
        lambda: Bsuite("experiments.cartpole_swingup.cartpole_swingup", "CartpoleSwingup"),
        "score, with a cost for moving",
    ),
    "coins": Task(coins.make, "score", is_ours=True),
    "job shop": Task(JobShop, "graded payoff", is_ours=True),
    "LunarLander": Task(lambda: gym.make("LunarLander-v3"), "dense, by replay"),
    "8-puzzle, dense": Task(lambda: puzzle(is_sparse=False), "success, dense"),
    "8-puzzle, sparse": Task(lambda: puzzle(is_sparse=True), "success"),
    "Sokoban": Task(Sokoban, "success, partial rewards"),
    "racetrack": Task(racetrack, "success, stochastic", is_normalised=True),
    "FrozenLake": Task(frozen_lake, "success, stochastic"),
    "bin packing": Task(BinPacking, "success, fresh instances", is_ours=True),
    "Seaquest": Task(lambda: minatar("seaquest"), "score, stochastic", is_set_aside=True),
    "DeepSea": Task(
        lambda: Bsuite(
            "environments.deep_sea", "DeepSea", size=20, deterministic=False, mapping_seed=0
        ),
        "success, noisy rewards",
        is_set_aside=True,
    ),
    "swingup_sparse": Task(
        lambda: FlattenObservation(gym.make("shimmy:dm_control/cartpole-swingup_sparse-v0")),
        "score, continuous",
        is_normalised=True,
        is_set_aside=True,
    ),
}
