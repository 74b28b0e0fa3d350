"""Demonstrations that go against an action mask."""

import gymnasium as gym
import pytest

from gym_resetting import (
    BacktrackWrapper,
    Route,
    find_route,
)
from tests.helpers import TAXI, Lock, drive, opening, practised


@pytest.mark.filterwarnings("error")
def test_a_demonstration_may_go_against_a_mask_that_is_only_advice():
    env = gym.make(TAXI)
    idle = int(env.reset(seed=2)[1]["action_mask"][:4].argmin())
    route = Route(2, [idle, *find_route(env, seed=2, budget=3000).actions])
    assert practised(drive(BacktrackWrapper(gym.make(TAXI), route), 600, lambda _: 0))


def test_a_demonstration_that_an_env_refuses_for_its_mask_is_named():
    class Strict(Lock):
        def action_masks(self):
            return [True, True, self.x > 0]

        def step(self, action):
            assert self.action_masks()[action]
            return super().step(action)

    with pytest.raises(ValueError, match="mask forbids its step 1, and the env answers"):
        BacktrackWrapper(Strict(), Route(0, [2, *opening(4)])).reset(seed=0)
