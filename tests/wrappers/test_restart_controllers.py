"""The info of a restart in a chosen state."""

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import TimeLimit

from gym_resetting import ResetWrapper, RestartDistribution
from tests.search.test_restarts import Tower


def test_a_restart_in_a_chosen_state_keeps_what_the_reset_says_of_the_level():
    def set_state(env, x):
        env.unwrapped.x = x
        return x

    env = ResetWrapper(Tower(), RestartDistribution("sharp:2", {9: 1}), "truncate", set_state)
    env.reset(seed=0)
    assert [env.step(1)[3] for _ in range(2)] == [False, True]
    assert env.reset() == (9, {"height": env.unwrapped.height, "was_reset": False})


def test_a_restart_at_the_frontier_has_the_info_of_its_own_level():
    shifted = gym.wrappers.TransformObservation(Tower(), lambda x: x + 1, None)
    env, restarts = ResetWrapper(TimeLimit(shifted, 400), "frontier", "truncate"), 0
    env.offer_values(lambda x: float(x > 3))
    env.reset(seed=0)
    for action in np.random.default_rng(0).integers(2, size=3000).tolist():
        if any(env.step(action)[2:4]):
            observation, info = env.reset()
            assert info["height"] == env.unwrapped.height
            restarts += observation > 1
    assert restarts
