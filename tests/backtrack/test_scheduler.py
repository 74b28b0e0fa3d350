"""The search works wherever the learner does, and lets go when it should."""

import tracemalloc

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting.backtrack.search import memory
from tests.helpers import backtracking, drive_into_practice, own_steps, practised


class SomeJammed(gym.Env):
    """The first level has a wall half way."""

    observation_space, action_space = gym.spaces.Box(0, 30, (2,)), gym.spaces.Discrete(2)

    def __init__(self, stride):
        self.stride, self.levels = stride, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.levels = 0, self.levels + 1
        return np.float32([0, self.levels]), {}

    def step(self, action):
        wall = 9 if self.levels <= 14 else 30
        self.x = min(max(self.x + self.stride(self.np_random) * (2 * action - 1), 0), wall)
        return np.float32([self.x, self.levels]), float(self.x > 20), self.x > 20, False, {}


@pytest.mark.filterwarnings("ignore:backtrack has found no way")
@pytest.mark.parametrize(
    ("stride", "steps"), [(lambda _: 1, 1200), (lambda rng: rng.uniform(0.5, 1), 12_000)]
)
def test_a_level_without_a_solution_is_left(stride, steps):
    seen = drive_into_practice(backtracking(SomeJammed(stride)), lambda _: 0, most=steps)
    assert own_steps(seen[:600]) > 100 and not practised(seen[:600])


@pytest.mark.filterwarnings("ignore:backtrack has found no way")
@pytest.mark.parametrize("stride", [1, 0.37], ids=["graph", "cells"])
def test_the_memory_bound_counts_pictures_in_info(monkeypatch, stride):
    class Filmed(gym.Env):
        observation_space, action_space = gym.spaces.Box(-1e6, 1e6, (1,)), gym.spaces.Discrete(2)

        def reset(self, *, seed=None, options=None):
            self.x = 0
            return np.float32([0]), {}

        def step(self, action):
            self.x += stride * (2.1 if stride < 1 else 2) * action - stride
            return np.float32([self.x]), 0, False, False, {"views": [{"top": np.ones((99, 99))}]}

    monkeypatch.setattr(memory, "SEARCH_BYTES", 20_000_000)
    env = backtracking(Filmed(), 10**6, success="terminated")
    env.reset(seed=0)
    tracemalloc.start()
    searched = sum(env.step(0)[4]["search_steps"] for _ in range(520))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert searched > 200 and 10_000_000 < peak < 30_000_000
