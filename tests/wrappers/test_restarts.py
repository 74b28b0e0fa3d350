"""The info of a restart in a chosen state."""

import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit

from gym_resetting import ResetWrapper, RestartDistribution, snapshot
from tests.backtrack.test_restarts import Tower
from tests.helpers import TAXI, Counter, Steps, drive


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


@pytest.mark.parametrize("mode", ["truncate", "teleport"])
@pytest.mark.parametrize("way", ["number", "snapshot", "setter"])
def test_a_restart_has_the_mask_of_its_own_state(way, mode):
    taxi = gym.make(TAXI)
    taxi.reset(seed=0)
    aboard = taxi.unwrapped.s = taxi.unwrapped.encode(0, 4, 4, 1)
    states = [snapshot(taxi, aboard)] if way == "snapshot" else {aboard: 1}
    setter = (
        (lambda env, state: setattr(env.unwrapped, "s", state) or state)
        if way == "setter"
        else None
    )
    env = ResetWrapper(taxi, RestartDistribution("sharp:1", states), mode, setter)
    env.reset(seed=1)
    observation, *_, info = env.step(0)
    observation, info = env.reset() if mode == "truncate" else (observation, info)
    assert observation == aboard
    np.testing.assert_array_equal(info["action_mask"], taxi.unwrapped.action_mask(aboard))


def test_a_restart_at_the_frontier_remembers_its_mask():
    env = ResetWrapper(Steps(30), "frontier", "teleport")
    env.offer_values(lambda cell: float(cell > 3))
    seen = drive(env, 400, lambda cell: 1 if cell < 6 else 0)
    masks = [info["action_mask"].tolist() for *_, info in seen if info["was_reset"]]
    assert {tuple(mask) for mask in masks} == {(1, 1, 0), (0, 1, 0)}


def test_a_key_that_describes_a_state_does_not_outlive_it():
    env = ResetWrapper(Counter(), "sharp:2@50=1", "teleport", lambda env, x: np.float32([x]))
    info = drive(env, 2)[-1][2]
    assert "count" not in info and info["moved"] and info["pre_reset_info"]["count"] == 2


@pytest.mark.parametrize("multidiscrete", [True, False])
def test_restart_states_are_the_bare_envs_beneath_a_discretiser(multidiscrete):
    if not hasattr(gym.wrappers, "DiscretizeObservation"):
        pytest.skip("needs Gymnasium 1.2")
    car = gym.make("MountainCar-v0")
    binned = gym.wrappers.DiscretizeObservation(car, 10, multidiscrete=multidiscrete)
    env = ResetWrapper(binned, RestartDistribution("sharp:1", {(0.3, 0.02): 1}), "teleport")
    env.reset(seed=0)
    np.testing.assert_array_equal(env.step(1)[0], binned.observation(np.float32([0.3, 0.02])))
    assert car.unwrapped.state == pytest.approx([0.3, 0.02])


def test_restarts_in_snapshots_need_nothing_of_backtrack():
    script = """
import sys
sys.modules["gym_resetting.backtrack"] = None
from gym_resetting import ResetWrapper, RestartDistribution, snapshot
from tests.helpers import Steps, drive
bare = Steps(30)
saved = snapshot(bare, bare.reset(seed=0)[0])
for protocol in (RestartDistribution("sharp:2", [saved]), "frontier"):
    env = ResetWrapper(bare, protocol, "teleport")
    env.offer_values(lambda cell: float(cell > 3))
    seen = drive(env, 400, lambda cell: 1 if cell < 6 else 0)
    assert any(info["was_reset"] for *_, info in seen)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
