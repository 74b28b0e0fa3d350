"""Restarts in a state that is given by its numbers."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import FrameStackObservation, TransformObservation

from gym_resetting import (
    ResetWrapper,
    RestartDistribution,
    parse_protocol,
)
from tests.helpers import Corridor, Lock, drive, run


def place(env, state):
    env.unwrapped.state = np.array(state)
    return np.array(state)


@pytest.mark.parametrize("set_state", [place, None])
def test_a_chosen_state_is_shown_through_the_wrappers(set_state):
    state, restart = (0.1, 0.0), RestartDistribution("sharp:2", {(0.1, 0.0): 1})
    doubled = TransformObservation(gym.make("MountainCar-v0"), lambda x: 2 * x, None)
    env = ResetWrapper(FrameStackObservation(doubled, 2), restart, "teleport", set_state)
    env.reset(seed=0)
    _, (at_restart, *_), (after, *_) = run(env, [1] * 3)
    np.testing.assert_allclose([*at_restart, after[0]], 2 * np.array([state] * 3), atol=1e-6)


def test_set_state_may_return_the_wrapped_observation_but_not_nonsense():
    def restarted(set_state):
        doubled = TransformObservation(gym.make("MountainCar-v0"), lambda x: 2 * x, None)
        env = ResetWrapper(doubled, "sharp:1@0.25/0=1", "teleport", set_state)
        env.reset(seed=0)
        return env.step(1)[0].tolist()

    assert restarted(place) == restarted(lambda env, state: 2 * place(env, state)) == [0.5, 0]
    env = ResetWrapper(Corridor(), "sharp:1@3=1", "teleport", lambda env, state: (state, {}))
    env.reset()
    with pytest.raises(ValueError, match="set_state returned"):
        env.step(0)


@pytest.mark.parametrize("state", [(2, 3), (2.0, 3.0), (2, 0.5), (np.int64(2), np.uint8(3))])
def test_a_restart_state_keeps_its_integers_and_its_floats(state):
    kinds = [float if isinstance(entry, float) else int for entry in state]
    protocol, given = RestartDistribution("sharp:1", {state: 1}), []
    for form in (protocol, parse_protocol(str(protocol))):
        drive(ResetWrapper(Lock(), form, set_state=lambda _, s: given.append(s) or 0), 1)
    assert given == [state] * 2 and [[*map(type, each)] for each in given] == [kinds] * 2
