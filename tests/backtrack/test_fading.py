"""Practice that brings no gain fades."""

import pytest
from gymnasium.wrappers import TimeLimit

from gym_resetting import BacktrackWrapper
from gym_resetting.curriculum import ReverseCurriculum, ReverseSettings
from tests.helpers import Lock, drive, practised


def test_practice_without_a_gain_fades_and_a_gain_brings_it_back():
    impatient = ReverseCurriculum(ReverseSettings(stuck_after=1000, least_life=10**6))
    env = BacktrackWrapper(TimeLimit(Lock(25), 40), curriculum=impatient)
    with pytest.warns(UserWarning, match="practice fades"):
        seen = drive(env, 5500, lambda x: (x + 1) % 3)
    assert practised(seen[500:1500]) > 500 and 0 < practised(seen[-1500:]) < 300
    assert env.status.phase == "standing aside" and "practice fades" in str(env.status)
    drive(env, 8000, lambda x: x % 3 if x else 1, None, until=lambda _: not env.status.is_fading)
    assert (env.status.phase, env.status.is_fading) == ("practising", False)
