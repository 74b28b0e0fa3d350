"""The wrapper's own steps keep to action masks."""

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting.interop.actions import flags_by_action, listed_actions
from gym_resetting.snapshots.backend import StateBackend
from tests.helpers import Lock, backtracking, drive, own_steps, practised


class Strict(Lock):
    """One wrong action in each state is illegal."""

    def __init__(self, tells, drifts=False):
        super().__init__(12)
        self.tells, self.drifts = tells, drifts
        if tells == "method":
            self.action_masks = self.legal
        if drifts:
            self.observation_space = gym.spaces.Box(0, 31, (1,))

    def legal(self):
        return np.arange(3) != (self.x + 1) % 3

    def _shown(self):
        self.drift = self.np_random.random() * self.drifts / 9
        shown = np.float32([self.x + self.drift]) if self.drifts else self.x
        return shown, {"action_mask": self.legal().astype(np.int8)} if self.tells == "info" else {}

    def reset(self, **arguments):
        super().reset(**arguments)
        return self._shown()

    def step(self, action):
        assert self.legal()[action]
        outcome = super().step(action)[1:4]
        shown, info = self._shown()
        return shown, *outcome, info


def legal_and_wrong(env):
    return lambda _: (env.unwrapped.x + 2) % 3


@pytest.mark.parametrize("drifts", [False, True], ids=["graph", "cells"])
@pytest.mark.parametrize("tells", ["method", "info"])
def test_its_own_steps_keep_to_the_mask(tells, drifts):
    env = backtracking(Strict(tells, drifts))
    assert practised(drive(env, 2600, legal_and_wrong(env)))


def test_a_masker_outside_the_wrapper_counts_too():
    maskers = pytest.importorskip("sb3_contrib.common.wrappers")
    env = maskers.ActionMasker(backtracking(Strict(None)), lambda env: env.unwrapped.legal())
    assert practised(drive(env, 600, legal_and_wrong(env)))


def test_a_mask_for_each_part_of_an_action():
    class Pair(Lock):
        action_space = gym.spaces.MultiDiscrete([3, 2])

        def action_masks(self):
            return [True, True, True, self.x % 2 == 0, self.x % 2 == 1]

        def step(self, action):
            assert action[1] == self.x % 2
            return super().step(action[0])

    seen = drive(backtracking(Pair(16)), 600, lambda x: np.array([1, x % 2]))
    assert practised(seen) and own_steps(seen) < 200


@pytest.mark.parametrize(
    "space", [gym.spaces.Discrete(70, start=3), gym.spaces.MultiDiscrete([3, 5, 2])]
)
def test_the_list_of_allowed_actions_agrees_with_asking_for_each(space):
    env, rng = Lock(), np.random.default_rng(0)
    env.action_space, width = space, gym.spaces.flatdim(space)
    masks, actions = StateBackend(env).stepper.masks, listed_actions(space, 100)
    for mask in rng.random((20, width)) < 0.6:
        asked = [at for at, action in enumerate(actions) if masks.allows(action, mask)]
        assert np.flatnonzero(flags_by_action(space, mask)).tolist() == asked
