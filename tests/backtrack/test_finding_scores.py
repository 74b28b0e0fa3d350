"""`find_route` for a score, and the rule `return>X`."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit

from benchmarks.small_games import JobShop
from examples import coins
from gym_resetting import BacktrackWrapper, find_route
from gym_resetting.backtrack.routes.trajectory import NO_PAY, Score
from gym_resetting.interop.success import SuccessWatch, checked_success
from gym_resetting.search import CellSearch
from tests.helpers import Corridor, drive, from_the_manual
from tests.scored import Prizes, prizes, return_of, two_exits


@pytest.mark.parametrize(
    ("make", "earned", "length"),
    [
        (prizes, 4, 22),
        (two_exits, 10, 18),
        (lambda: TimeLimit(Prizes(), 19), 3, 16),  # All four would take 22 steps.
        (lambda: prizes(exits=(20,), cost=0.01), 3.78, 22),
        (lambda: gym.make("FrozenLake8x8-v1", is_slippery=False), 1, 14),
    ],
)
def test_it_finds_the_best_return_by_the_shortest_way(make, earned, length):
    route = find_route(make(), aim="score", budget=5000)
    assert (return_of(make(), route), len(route)) == (pytest.approx(earned), length)


def test_it_collects_coins_beyond_pits():
    route = find_route(coins.make(), aim="score", budget=10_000)
    assert return_of(coins.make(), route) >= 5


def test_a_payoff_at_the_end_needs_a_whole_episode_and_gains_by_variations():
    ours, plain = (
        [
            return_of(JobShop(), find_route(JobShop(), seed, 3000, aim="score", searches=searches))
            for seed in range(3)
        ]
        for searches in (None, [CellSearch])
    )
    assert np.mean(plain) < np.mean(ours) < -1


def test_a_search_of_a_users_own_needs_to_know_nothing_of_scores():
    route = find_route(prizes(), aim="score", searches=[from_the_manual("BreadthFirst")])
    assert return_of(prizes(), route) == 4


def test_without_any_reward_there_is_no_route():
    assert find_route(TimeLimit(Corridor(99), 20), aim="score", budget=2000) is None


def test_a_bad_aim_is_named():
    for call in (find_route, BacktrackWrapper):
        with pytest.raises(ValueError, match=r"aim.*'best'"):
            call(prizes(), aim="best")


@pytest.mark.parametrize("make", [prizes, lambda: gym.make("CartPole-v1", max_episode_steps=40)])
def test_the_remedy_for_an_env_without_a_success_works(make, caplog):
    assert find_route(make(), budget=3000) is None
    assert "aim='score'" in caplog.text
    assert return_of(make(), find_route(make(), budget=3000, aim="score")) in (4, 40)


def test_a_return_can_be_the_success():
    assert checked_success(" Return > 2.50") == "return>2.5"
    route = find_route(prizes(), success="return>2.5")
    assert (return_of(prizes(), route), len(route)) == (3, 16)


def test_a_bound_below_zero_counts_only_at_the_end():
    def first_success(bound):
        watch = SuccessWatch(TimeLimit(Prizes(), 3), f"return>{bound}")
        return [watch.sees(0, -1, False, {}) for _ in range(3)]

    assert first_success(-3.5) == [False, False, True] and not any(first_success(-2.5))


def test_a_restart_keeps_the_return_that_led_there():
    env = BacktrackWrapper(prizes(), success="return>3.5")
    drive(env, 2500, lambda seen: seen[1] & 1 and seen[1] != 1)  # It never passes the first prize.
    assert env.status.aim == "success" and env.status.practice_success > 0


def paid(rewards, pay=NO_PAY):
    return [*itertools.accumulate(rewards, lambda pay, reward: pay.after(reward), initial=pay)]


@pytest.mark.parametrize("seed", range(20))
def test_a_way_matches_itself_from_any_point_and_idling_does_not(seed):
    rng = np.random.default_rng(seed)
    way = paid([*rng.choice([-0.1, -0.1, 0, 1], 20), 1.0])
    score, origin = Score(way[-1], False, False), way[rng.integers(20)]
    assert score.is_matched(origin, way[-1], terminated=False)
    assert not any(score.is_matched(origin, now, False) for now in paid([0] * 40, origin))
    assert not score.beats(score.worth()) and score.beats(score.worth() - 2)
