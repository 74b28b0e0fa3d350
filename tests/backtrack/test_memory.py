"""The one bound on the memory of all copies."""

import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit

from gym_resetting import BacktrackWrapper
from gym_resetting.backtrack.search import memory
from tests.backtrack.test_credit import Endless
from tests.helpers import Lock, drive, drive_into_practice, own_steps


class Heavy(Endless):
    def step(self, action):
        self.ground = self.np_random.random(10_000)
        return super().step(action)


@pytest.mark.filterwarnings("ignore:backtrack has found no way")
def test_the_searches_of_several_runs_keep_within_one_bound(monkeypatch):
    monkeypatch.setattr(memory, "SEARCH_BYTES", 10_000_000)
    envs = [BacktrackWrapper(TimeLimit(Heavy(), 50)) for _ in range(5)]
    tracemalloc.start()
    searched = [own_steps(drive(env, 520, seed=seed)) for seed, env in enumerate(envs)]
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert min(searched) > 150 and held < 15_000_000


class Drawn(Lock):
    """It shows a picture of 40 kB."""

    def __init__(self):
        super().__init__(29)
        self.observation_space = gym.spaces.Box(0, 255, (200, 200), np.uint8)

    def reset(self, **arguments):
        return self.picture(super().reset(**arguments)[0]), {}

    def step(self, action):
        x, *rest = super().step(action)
        return self.picture(x), *rest

    def picture(self, x):
        return np.full((200, 200), x, np.uint8)


def test_pictures_are_compressed_when_memory_runs_short(monkeypatch):
    monkeypatch.setattr(memory, "SEARCH_BYTES", 25 * 40_000)  # Fewer pictures than the route has.
    env = BacktrackWrapper(TimeLimit(Drawn(), 40))
    drive_into_practice(env, lambda _: 0, most=2000)
    shown, info = env.reset()
    assert not info["from_start"] and np.array_equal(shown, env.unwrapped.picture(env.unwrapped.x))
