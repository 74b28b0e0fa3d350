"""Envs with the old Gym API."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit

from gym_resetting import Route, advise, find_route
from tests.helpers import Lock, backtracking, drive, opening, practised, tiny_sweep


class FourValues(Lock):
    def step(self, action):
        return 0, 0.0, False, {}


class BareReset(Lock):
    def reset(self, *, seed=None, options=None):
        return np.zeros(3)


@pytest.mark.parametrize("use", [lambda env: advise(env, budget=100, workers=1), tiny_sweep])
@pytest.mark.parametrize(("kind", "method"), [(FourValues, "step"), (BareReset, "reset")])
def test_the_old_gym_api_is_named_as_the_cause(kind, method, use):
    with pytest.raises(ValueError, match=f"{method} must return.*old Gym API"):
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
