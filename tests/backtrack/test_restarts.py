"""Restarts reach back along the whole route, with their level's info."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit

from gym_resetting import BacktrackWrapper, Route
from tests.helpers import drive_into_practice

MODES = ["teleport", "truncate"]


class Boiler(gym.Env):
    """Heat from 30 to 75 degrees, with noise in each step."""

    observation_space, action_space = gym.spaces.Box(-400, 400, (1,)), gym.spaces.Discrete(3)

    def __init__(self, noise):
        self.noise = noise

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.heat = 30
        return np.float32([self.heat]), {}

    def step(self, action):
        self.heat = max(self.heat + int(action) - 1 + self.noise(self.np_random), 0)
        hot = bool(self.heat >= 75)
        return np.float32([self.heat]), float(hot), hot, False, {"is_success": hot}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "noise",
    [
        lambda rng: int(rng.integers(-1, 2)),
        lambda rng: -int(rng.random() < 0.2),
        lambda rng: rng.normal(0, 0.5),
    ],
    ids=["either way", "slips", "continuous"],
)
def test_with_noise_restarts_reach_back_to_the_beginning(noise, seed):
    env, starts = BacktrackWrapper(TimeLimit(Boiler(noise), 100)), []
    info = drive_into_practice(env, lambda _: 0, seed)[-1][-1]
    for _ in range(1700):  # The learner is perfect in practice, and fails from the start.
        *_, terminated, truncated, info = env.step(0 if info["from_start"] else 2)
        if terminated or truncated:
            observation, info = env.reset()
            starts += [] if info["from_start"] else [observation[0]]
    assert min(starts) < 40


class Tower(gym.Env):
    """Its height is drawn at each reset, unless the options give it."""

    observation_space, action_space = gym.spaces.Discrete(64), gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = 0
        self.height = (options or {}).get("height") or int(self.np_random.integers(18, 23))
        return 0, {"height": self.height, "floor": 0}

    def step(self, action):
        self.x = self.x + 1 if action else 0
        top = self.x == self.height
        return self.x, float(top), top, False, {"is_success": top, "floor": self.x}


@pytest.mark.parametrize("given", [False, True], ids=["found", "given"])
@pytest.mark.parametrize("mode", MODES)
def test_a_restart_has_the_info_of_its_levels_reset_and_of_its_own_state(mode, given):
    routes = Route(5, [1] * 30) if given else None
    env, restarts = BacktrackWrapper(TimeLimit(Tower(), 50), routes, mode=mode), 0
    env.reset(seed=0)
    for _ in range(1500):
        observation, _, *endings, info = env.step(0)
        if any(endings):
            observation, info = env.reset()
        if any(endings) or info["was_reset"]:
            assert (info["height"], info["floor"]) == (env.unwrapped.height, observation)
            restarts += observation > 0
    assert restarts > 10
