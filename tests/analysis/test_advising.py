"""Advice from a model and from samples."""

import json
import math

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from gym_resetting import advise, first_passage
from gym_resetting.analysis.best_rate import _tabulated, kaplan_meier
from gym_resetting.analysis.rollouts import GOAL, STOPPED
from tests.analysis.test_passage_laws import line
from tests.helpers import small_grid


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


def test_advice_on_the_default_windycliff_is_that_of_an_elimination_at_each_rate():
    advice = advise("WindyCliff-v0")
    assert (advice.rate, advice.period) == (0.000261, 2990)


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


QUANTILES = (np.arange(400_000) + 0.5) / 400_000
LAWS = {
    "lognormal": 1 + stats.lognorm(2, scale=math.exp(6)).ppf(QUANTILES),
    "pareto": 50 * stats.pareto(1.3).ppf(QUANTILES),
    "weibull": 1 + 1000 * stats.weibull_min(0.5).ppf(QUANTILES),
    "two-speeds": 5
    + np.r_[100 * stats.expon.ppf(QUANTILES), 4000 * stats.expon.ppf(QUANTILES[::3])],
}


@pytest.mark.parametrize("censored_share", [0, 0.4])
@pytest.mark.parametrize("name", LAWS)
def test_advice_intervals_cover_the_truth(name, censored_share):
    law, rng, covered = LAWS[name], np.random.default_rng(0), []
    cap = np.quantile(law, 1 - censored_share)
    for _ in range(25):
        times = rng.choice(law, 200)
        advice = advise(times=times.clip(max=cap), censored=times > cap)
        assert advice.helps is not False  # Resetting gains much on each of these.
        if advice.helps:
            q = 1 - advice.rate
            generating = np.mean(q**law)
            truth = law.mean() * advice.rate * generating / (q * (1 - generating))
            covered.append(advice.speedup_low <= truth <= advice.speedup_high)
    assert covered.count(False) <= 2
    assert covered or censored_share


def test_no_needs_an_interval_that_excludes_a_useful_gain():
    rng = np.random.default_rng(0)
    unsure, sure = advise(rng.geometric(0.01, 40)), advise(rng.gamma(4, 100, 400) + 1)
    assert (unsure.helps, unsure.rate, sure.helps, sure.rate) == (None, None, False, 0)
    assert unsure.speedup_high > 1.1 >= sure.speedup_high
    assert str(unsure).startswith("Cannot tell")


def test_kaplan_meier_agrees_with_scipy():
    rng = np.random.default_rng(0)
    times, censored = rng.geometric(0.05, 300), rng.random(300) < 0.3
    steps, counts = _tabulated(times, np.where(censored, STOPPED, GOAL))
    theirs = stats.ecdf(stats.CensoredData.right_censored(times, censored)).sf.evaluate(steps)
    np.testing.assert_allclose(kaplan_meier(counts)[0], theirs, atol=1e-12)


def test_sampled_advice_counts_failed_episodes_as_the_model_does():
    lake = gym.make("FrozenLake-v1").unwrapped
    sampled = advise(gym.Wrapper(lake), budget=200_000, workers=1)
    rate = sampled.rates[len(sampled.rates) // 2]
    _, low, high = sampled.means[len(sampled.rates) // 2]
    assert low <= first_passage(lake, f"stochastic:{rate}").mean <= high


def test_sampled_advice_knows_that_the_time_limit_counts_on():
    def make():
        return small_grid(size=41, start=(19, 19), goal=(21, 21), max_episode_steps=150)

    advice = advise(make, wrappers=[gym.Wrapper], budget=300_000, workers=1)
    assert not advice.exact
    # A limit that began again at each reset would put these 7% too high.
    for at in (np.searchsorted(advice.rates, rate) for rate in (0.005, 0.02)):
        exact = first_passage(make(), advice.rates[at]).mean / first_passage(make()).mean
        assert 1 / advice.speedups[at, 0] == pytest.approx(exact, rel=0.03)


@pytest.mark.parametrize(("start", "cost"), [(2, 0), (2, 300), (2, 30_000), (35, 0), (0, 50)])
def test_the_critical_cv_is_where_rare_resets_begin_to_help(start, cost):
    env, how = line(40, start), {"policy": [0.51, 0.49], "reset_cost": cost}
    if not start:  # Most episodes fail.
        env, how["policy"] = gym.make("FrozenLake-v1", max_episode_steps=-1), None
    advice, free = advise(env, **how), first_passage(env, **how)
    slope = (first_passage(env, 1e-8, **how).mean - free.mean) / 1e-8
    assert advice.cv == advice.cv_low == pytest.approx(free.cv)
    assert slope == pytest.approx(free.mean**2 * (advice.critical_cv**2 - advice.cv**2) / 2, 1e-3)
    assert advice.helps == (slope < 0) == ("so rare resets shorten it" in str(advice))
    assert advice.speedup == pytest.approx(free.mean / first_passage(env, advice.rate, **how).mean)


@pytest.mark.parametrize("limit", [-1, 40])
def test_sampled_advice_takes_a_policy_and_a_cost_as_the_model_does(limit):
    lake = gym.make("FrozenLake-v1", desc=["GFSFFFFFFFFH"], max_episode_steps=limit)
    how = {"policy": [0.3, 0.2, 0.3, 0.2], "reset_cost": 10}
    advice, free = advise(gym.Wrapper(lake), budget=100_000, **how), first_passage(lake, **how)
    assert not advice.exact and advice.cv_low < free.cv < advice.cv_high
    assert advice.cv == pytest.approx(free.cv, rel=0.05)
    for at in (np.searchsorted(advice.rates, rate) for rate in (0.01, 0.1)):
        exact = first_passage(lake, advice.rates[at], **how).mean / free.mean
        assert 1 / advice.speedups[at, 0] == pytest.approx(exact, rel=0.05)
