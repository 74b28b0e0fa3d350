"""A simulator that no walk can see into is added by one `Adapter` and one `Engine`."""

import ctypes
from typing import ClassVar

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting import BacktrackWrapper, restore, snapshot
from gym_resetting.snapshots.adapter import ADAPTERS, Adapter
from gym_resetting.snapshots.kinds import parts_of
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


class World(Engine):
    @classmethod
    def read(cls, holder):
        return WORLDS[holder.value]

    @classmethod
    def write(cls, holder, contents):
        WORLDS[holder.value] = contents


def test_an_adapter_turns_replay_into_snapshots():
    with pytest.warns(UserWarning, match="by replay"):
        BacktrackWrapper(Rail()).reset(seed=0)

    class Rails(Adapter):
        parts: ClassVar = {("tests", "Handle"): (World,)}

    parts_of.cache_clear()  # A file in `adapters/` is read before any env is.
    try:
        env = BacktrackWrapper(gym.wrappers.TimeLimit(bare := Rail(), 100))
        assert practised(drive(env, 900)) and env._controller.backend.uses_snapshots
        saved, shown = snapshot(bare), bare._get_obs()
        bare.step(1)
        assert restore(bare, saved) == shown
    finally:
        ADAPTERS.pop()
