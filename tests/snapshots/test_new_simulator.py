"""A simulator that no walk can see into is added by one `Engine`."""

import ctypes

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting import BacktrackWrapper, restore, snapshot
from gym_resetting.snapshots.kinds import BY_CLASS, parts_of
from gym_resetting.snapshots.parts import Engine
from tests.helpers import drive, practised

WORLDS = {}  # As in a C library, which gives out only handles.


class Handle(ctypes.c_int):
    __slots__ = ()


class Rail(gym.Env):
    observation_space, action_space = gym.spaces.Box(-99, 99, (1,), float), gym.spaces.Discrete(2)

    def __init__(self):
        self.world = Handle(len(WORLDS))
        WORLDS[self.world.value] = 0.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        WORLDS[self.world.value] = 0.0
        return self._get_obs(), {}

    def step(self, action):
        WORLDS[self.world.value] = x = max(WORLDS[self.world.value] + 0.313 * action - 0.21, 0)
        return self._get_obs(), float(x > 3), x > 3, False, {}

    def _get_obs(self):
        return np.array([WORLDS[self.world.value]])


def write(handle, position):
    WORLDS[handle.value] = position


def test_an_engine_turns_replay_into_snapshots(monkeypatch, recwarn):
    with pytest.warns(UserWarning, match="by replay"):
        BacktrackWrapper(Rail()).reset(seed=0)
    engine = Engine("rail", lambda handle: WORLDS[handle.value], write)
    monkeypatch.setitem(BY_CLASS, "tests", {"Handle": (engine,)})
    parts_of.cache_clear()
    env = BacktrackWrapper(gym.wrappers.TimeLimit(bare := Rail(), 100))
    assert practised(drive(env, 900))
    saved = snapshot(bare, shown := bare._get_obs())
    bare.step(1)
    assert restore(bare, saved) == bare._get_obs() == shown
    assert not [warning for warning in recwarn if "by replay" in str(warning.message)]
