"""Time limits inside the reset wrapper."""

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting import (
    ResetWrapper,
    SharpResetWrapper,
    restore,
    snapshot,
)
from gym_resetting.sweeps.plan import plan_sweep
from tests.helpers import Corridor, backtracking, drive, practised, real, run


def test_minigrids_own_time_limit_is_known_and_counts_on():
    env = SharpResetWrapper(real("minigrid:MiniGrid-Empty-5x5-v0"), 7, mode="teleport")
    env.reset(seed=0)
    assert len(run(env, [0] * 500)) == 100
    pytest.importorskip("torch")
    for name, limit in (("MiniGrid-DoorKey-5x5-v0", 250), ("BabyAI-GoToRedBall-v0", 64)):
        plan = plan_sweep(f"minigrid:{name}", agent="ppo")
        assert plan.job.schedule.horizon == limit
        assert "encoded as MiniGrid's view" in plan.notes[1]


class TimeLeft(gym.ObservationWrapper):
    """A user's own version of `TimeFeatureWrapper`."""

    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (3,))

    def reset(self, **arguments):
        self.steps = -1
        return super().reset(**arguments)

    def observation(self, observation):
        self.steps += 1
        return np.float32([*observation, 1 - self.steps / 200])


def time_feature(env):
    return pytest.importorskip("sb3_contrib.common.wrappers").TimeFeatureWrapper(env)


@pytest.mark.parametrize("mode", ["teleport", "truncate"])
@pytest.mark.parametrize("shows_time", [time_feature, TimeLeft])
def test_the_time_that_is_left_never_falls_below_zero(shows_time, mode):
    seen = drive(backtracking(shows_time(gym.make("MountainCar-v0")), None, mode), 5000)
    assert practised(seen) and min(observation[-1] for observation, *_ in seen) > 0


@pytest.mark.parametrize("mode", ["teleport", "truncate"])
def test_the_time_feature_counts_on_across_resets_and_is_restored(mode):
    env = ResetWrapper(time_feature(gym.make("MountainCar-v0")), "sharp:60", mode)
    left = [observation[-1] for observation, *_ in drive(env, 200)]
    np.testing.assert_allclose(left, 1 - np.arange(200) / 200, atol=1e-6)
    shown, saved = env.step(0)[0], snapshot(env)
    env.step(0)
    np.testing.assert_array_equal(restore(env, saved), shown)


@pytest.mark.parametrize("mode", ["teleport", "truncate"])
@pytest.mark.parametrize("protocol", ["sharp:3", "stochastic:0.3", "luby:2"])
def test_plain_resetting_patches_nothing(protocol, mode):
    class Watchful(Corridor):
        def step(self, action):
            patched.extend(x for x in stack if {"step", "reset"} & vars(x).keys())
            return super().step(action)

        def reset(self, **arguments):
            patched.extend(x for x in stack if {"step", "reset"} & vars(x).keys())
            return super().reset(**arguments)

    class Unknown(gym.Wrapper):
        def reset(self, **arguments):
            return self.env.reset(**arguments)

    patched, stack = [], [Watchful()]
    for wrap in Unknown, lambda env: ResetWrapper(env, protocol, mode), Unknown:
        stack.append(wrap(stack[-1]))
    stack[-1].reset(seed=0)
    resets = 0
    for _ in range(250):
        *_, terminated, truncated, info = stack[-1].step(0)
        resets += info["was_reset"]
        if terminated or truncated:
            stack[-1].reset()
    assert resets and not patched
