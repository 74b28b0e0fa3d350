"""Envs with the old Gym API."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit

from gym_resetting import (
    BacktrackWrapper,
    QLearner,
    ResetWrapper,
    Route,
    advise,
    find_route,
)
from tests.helpers import Lock, backtracking, drive, opening, practised, tiny_sweep


class FourValues(Lock):
    def step(self, action):
        return 0, 0.0, False, {}


class BareReset(Lock):
    def reset(self, *, seed=None, options=None):
        return np.zeros(2)


class NoInfo(Lock):
    def step(self, action):
        return 0, 0.0, False, False, None


class NoSeed(Lock):
    def reset(self):
        return 0


@pytest.mark.parametrize(
    "use",
    [
        find_route,
        lambda env: drive(ResetWrapper(env, "stochastic:0.1"), 2),
        lambda env: drive(BacktrackWrapper(env), 2),
        lambda env: QLearner(env).learn(2),
        lambda env: advise(env, budget=100, workers=1),
        tiny_sweep,
    ],
    ids=["find_route", "wrapper", "backtrack", "QLearner", "advise", "sweep"],
)
@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        (FourValues, r"FourValues.step must return .* 4 values"),
        (BareReset, r"BareReset.reset must return \(observation, info\)"),
        (NoInfo, "NoInfo.step must .* None as its info"),
        (NoSeed, "NoSeed.reset must take the keywords seed and options"),
    ],
)
def test_the_old_gym_api_is_named_as_the_cause(kind, cause, use):
    with pytest.raises(ValueError, match=f"{cause}.*old Gym API"):
        use(TimeLimit(kind(), 10))


def test_an_adapter_may_put_the_old_api_right():
    class Old(Lock):
        def step(self, action):
            x, reward, ended, _, info = super().step(action)
            return x, reward, ended, info

    class Adapter(gym.Wrapper):
        def step(self, action):
            x, reward, ended, info = self.env.step(action)
            return x, reward, ended, False, info

    assert find_route(Adapter(Old())) == Route(0, opening(4))
    assert practised(drive(backtracking(Adapter(Old(16))), 600))
