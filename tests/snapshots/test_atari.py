"""Snapshots of Atari."""

import pytest

from gym_resetting.interop.values import same_values
from tests.helpers import backtracking, drive, own_steps, real


@pytest.mark.filterwarnings("ignore:backtrack has found no way")
def test_a_search_leaves_no_sticky_action_in_an_atari_game():
    arguments = {"obs_type": "ram", "frameskip": 1, "repeat_action_probability": 0.9}
    wrapped, plain = (real("ale_py:ALE/Breakout-v5", **arguments) for _ in "ab")
    env = backtracking(wrapped, None, success="reward>99")
    with_it, without = (drive(each, 560, lambda _: 0) for each in (env, plain))
    assert own_steps(with_it) > 500
    assert same_values(*(tuple(step[0] for step in seen) for seen in (with_it, without)))
