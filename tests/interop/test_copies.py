"""Copies of an env keep its changes."""

import gymnasium as gym
import pytest
from gymnasium.utils import EzPickle

from gym_resetting import (
    QLearner,
    first_passage,
)
from gym_resetting.interop.copies import copy_for_evaluation
from gym_resetting.interop.values import same_values
from gym_resetting.interop.workers import packed, unpacked
from tests.helpers import Corridor, real, run, some_actions, tiny_sweep


class Rebuilt(Corridor, EzPickle):
    action_space = gym.spaces.Discrete(1)

    def __init__(self):
        Corridor.__init__(self, goal=3)
        EzPickle.__init__(self)

    def step(self, action):
        return super().step(1)


@pytest.mark.parametrize("workers", [1, 2])
def test_changes_to_an_ezpickle_env_reach_tests_and_workers(workers):
    env = Rebuilt()
    env.goal = 9
    assert QLearner(env).evaluate().test_steps == first_passage(env, samples=1).mean == 9
    for given in (env, lambda: env):
        assert tiny_sweep(given, seeds=2, workers=workers).curves("none").test_steps.min() == 9


@pytest.mark.parametrize(
    "name",
    ["Hopper-v5", "gymnasium_robotics:PointMaze_UMaze-v3", "gymnasium_robotics:FetchPush-v4"],
)
def test_changed_physics_is_copied_and_sent(name):
    def walk(env):
        env.reset(seed=0)
        return tuple(run(env, some_actions(env, 8)))

    env = real(name)
    unchanged = walk(env)
    env.unwrapped.model.opt.gravity[0] = 4
    copies = [copy_for_evaluation(env), unpacked(packed(env))]
    assert all(each.unwrapped.data is not env.unwrapped.data for each in copies)
    assert [same_values(walk(env), other) for other in (unchanged, *map(walk, copies))] == [
        False,
        True,
        True,
    ]


def test_a_minigrid_env_that_has_shown_a_window_can_be_copied():
    env = real("minigrid:MiniGrid-Empty-5x5-v0", render_mode="human")
    env.reset(seed=0)
    assert copy_for_evaluation(env).unwrapped.window is None is not env.unwrapped.window
