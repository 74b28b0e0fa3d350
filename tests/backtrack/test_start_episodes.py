"""The episodes from the env's own start."""

import warnings

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting import solve
from gym_resetting.backtrack.curriculum.start_episodes import StartEpisodes
from gym_resetting.curriculum import CurriculumSettings
from tests.helpers import backtracking, drive, practised


@pytest.mark.parametrize(("every", "needs_help"), [(3, True), (1, False)])
def test_a_win_now_and_then_is_not_enough(every, needs_help):
    starts = StartEpisodes(CurriculumSettings())
    for episode in range(60):
        starts.wait(20)
        starts.record(episode % every == 0, 20, was_cut=False)
    assert not starts.is_overdue
    assert (starts.needs_help, starts.needs_no_help) == (needs_help, not needs_help)


@pytest.mark.parametrize("seed", range(3))
def test_a_route_found_by_luck_does_not_keep_it_in(seed):
    lake = gym.make("FrozenLake8x8-v1")
    policy, rng, steps = (
        solve(lake, gamma=0.995).policy,
        np.random.default_rng(seed),
        iter(range(9000)),
    )

    def act(state):
        return int(rng.integers(4) if next(steps) < 2000 else policy[state])

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        seen = drive(backtracking(lake, None), 9000, act, seed)
    assert practised(seen[:2000]) and not practised(seen[6000:])


def test_a_whole_episode_comes_now_and_then_and_grows_while_it_is_cut():
    starts, allowances = StartEpisodes(CurriculumSettings()), []
    starts.after_search(5)
    for _ in range(9):
        starts.after_practice(6000, is_stochastic=False)
        allowances.append(starts.allowance())
        starts.record(False, allowances[-1], was_cut=True)
    assert allowances == [20, 500, 20, 20, 1000, 20, 20, 20, 20]
