"""The search for gridworlds."""

import gymnasium as gym
import pytest

from tests.helpers import real, replays


@pytest.mark.parametrize(
    "name",
    ["BlockedUnlockPickup-v0", "ObstructedMaze-1Dlhb-v0", "LockedRoom-v0", "LavaCrossingS11N5-v0"],
)
def test_macro_actions_solve_minigrid_levels_in_few_steps(name, search):
    for seed in range(2):
        found = search(real(f"minigrid:MiniGrid-{name}"), 5000, seed)
        assert replays(real(f"minigrid:MiniGrid-{name}"), found.route)


def test_the_plain_search_makes_up_for_macro_actions_where_the_actions_are_others(search):
    def swapped():
        env = real("minigrid:MiniGrid-DoorKey-5x5-v0")
        return gym.wrappers.TransformAction(env, lambda action: 6 - action, env.action_space)

    assert replays(swapped(), search(swapped(), 5000).route)
