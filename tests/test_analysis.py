"""Dynamic programming, the value front, intervals and advice."""

import json
import math

import gymnasium as gym
import numpy as np
import pytest
from PIL import Image

from gym_resetting import (
    QLearner,
    advise,
    first_passage,
    front_by_episode,
    solve,
    value_front_distance,
)
from gym_resetting.analysis.intervals import censored_interval, censored_ratio, interval, resampled
from gym_resetting.plots import animate_value_front, plot_value_front
from tests.helpers import CLIFF_WALKING, small_grid
from tests.reference import PATH_LENGTH, START_VALUE


@pytest.mark.parametrize("gamma", PATH_LENGTH)
def test_windycliff_optimum(gamma):
    best = solve("WindyCliff-v0", gamma)
    assert best.path_length == len(best.path) - 1 == PATH_LENGTH[gamma]
    assert (best.path[0], best.path[-1]) == (149 * 300 + 140, 149 * 300 + 160)
    if gamma in START_VALUE:
        assert best.q_table[best.path[0]].max() == pytest.approx(
            START_VALUE[gamma], rel=1e-7, abs=0
        )


def test_textbook_optima():
    assert solve(CLIFF_WALKING, 1).q_table[36].max() == -13
    assert solve("FrozenLake-v1", 1).q_table[0].max() == pytest.approx(14 / 17)
    assert solve("GridWorld-v0", 0.1).q_table[6050].max() == pytest.approx(1e-39, rel=1e-9, abs=0)
    with pytest.raises(ValueError, match="no usable tabular model"):
        solve("CartPole-v1")


def test_value_front():
    q = np.zeros((49, 4))
    q[1 * 7 + 2, 0] = -1  # The greedy value is still zero.
    assert value_front_distance(q, small_grid()) == 8
    q[4 * 7 + 0, 2] = 5e-324
    assert value_front_distance(q, small_grid()) == 4
    with pytest.raises(ValueError, match="shape"):
        value_front_distance(q.T, small_grid())
    aligned = front_by_episode([[0, 2, 2], [1, 1, 1]], [[8, 5, 1], [7, 6, 5]], 2)
    np.testing.assert_array_equal(aligned, [[8, 5, 5], [7, 7, np.nan]])


def test_front_picture_and_animation(tmp_path):
    agent = QLearner(small_grid(), epsilon=1)
    animate_value_front(agent, 3000, frames=3, path=tmp_path / "front.gif")
    assert (agent.num_timesteps, Image.open(tmp_path / "front.gif").n_frames) == (3000, 3)
    ax = plot_value_front(agent.q_table, agent.env)
    assert ax.images[0].get_array().count() == np.count_nonzero(agent.q_table.max(axis=1))


def test_intervals_cover_and_pair():
    rng = np.random.default_rng(0)
    covers = [interval(resampled(rng.exponential(size=41))) for _ in range(200)]
    assert 0.9 <= np.mean([low <= math.log(2) <= high for _, low, high in covers]) <= 0.99
    steps = rng.exponential(size=30)
    assert censored_ratio(resampled(2 * steps), resampled(steps), 99) == (2, 2, 2)
    value, low, high = censored_ratio(resampled(np.full(9, np.inf)), resampled(np.full(9, 5.0)), 20)
    assert math.isnan(value)
    assert (low, high) == (4, math.inf)


def near_goal():
    return small_grid(size=41, start=(18, 18), goal=(22, 22))


@pytest.mark.parametrize("limit", [-1, 2000])
def test_exact_advice_is_within_one_percent(limit):
    env = gym.make(near_goal().spec, max_episode_steps=limit)
    advice = advise(env)

    def mean(protocol):
        return first_passage(env, protocol).mean

    chosen = mean(f"stochastic:{advice.rate}")
    assert chosen < 1.001 * min(mean(f"stochastic:{rate}") for rate in np.geomspace(1e-3, 0.2, 40))
    assert mean(f"sharp:{advice.period}") < 1.01 * min(mean(f"sharp:{t}") for t in range(8, 200))
    assert advice.speedup_low == advice.speedup == pytest.approx(mean("none") / chosen)
    assert f"rate={advice.rate}" in advice.code
    assert "predicts random search" in str(advice)
    assert advice.plot().get_xscale() == "log"


def test_no_on_the_small_gridworld():
    advice = advise(gym.make("GridWorld-v0", size=60))
    assert (advice.helps, advice.rate, advice.period, advice.speedup) == (False, 0, None, 1)


@pytest.mark.parametrize("horizon", [math.inf, 1500])
def test_advice_from_a_thousand_samples_is_within_ten_percent(horizon):
    env = near_goal()
    survival = first_passage(env).survival(np.arange(100_000))
    best = advise(env)
    for seed in range(5):
        times = np.searchsorted(-survival, -np.random.default_rng(seed).random(1000))
        advice = advise(times=np.minimum(times, horizon), censored=times > horizon)
        achieved = first_passage(env).mean / first_passage(env, f"stochastic:{advice.rate}").mean
        assert advice.helps
        assert achieved > best.speedup / 1.1
        assert advice.speedup == pytest.approx(achieved, rel=0.35)


def test_memoryless_times_rarely_get_a_yes():
    rng = np.random.default_rng(0)
    assert sum(advise(rng.geometric(0.001, 200)).helps is True for _ in range(20)) <= 2


@pytest.mark.parametrize(
    ("min_position", "budget", "helps"), [(-1.7, 4_000_000, True), (-1.2, 2_000_000, None)]
)
def test_mountaincar_advice(min_position, budget, helps):
    env = gym.make("MountainCarExtended-v0", min_position=min_position).unwrapped
    advice = advise(env, budget=budget, workers=1)
    assert advice.helps is helps and advice.successes >= 20  # Enough for an answer.
    assert not helps or 3e-5 < advice.rate < 1e-3
    assert json.loads(json.dumps(advice.to_dict(), allow_nan=False))["helps"] is helps
    assert advice.plot().lines


def test_too_few_successes_and_bad_times():
    advice = advise("MountainCarExtended-v0", budget=5000)
    assert (advice.helps, advice.rate) == (None, None)
    assert str(advice).startswith("Cannot tell")
    for times in ([3, math.nan], [0], [[1, 2]], ["soon"]):
        with pytest.raises(ValueError, match="times must be"):
            advise(times=times)
    with pytest.raises(ValueError, match="censored"):
        advise(times=[1, 2], censored=[True])


def test_a_median_beyond_the_budget_is_given_as_a_bound():
    known, beyond = resampled(np.full(9, 5.0)), resampled(np.full(9, np.inf))
    assert str(censored_interval(known, 20)) == "5.00 [5.00, 5.00]"
    assert str(censored_interval(beyond, 20)) == "at least 20.0"
    assert str(censored_ratio(known, beyond, 20)) == "at most 0.250"
    assert str(censored_ratio(beyond, beyond, 20)) == "unknown"
