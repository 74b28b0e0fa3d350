"""Reports say only what their numbers show, and intervals and verdicts are calibrated."""

import math

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from gym_resetting import advise, load_sweep
from gym_resetting.analysis.advising.from_samples import _tabulated, checked_runs, kaplan_meier
from gym_resetting.analysis.intervals import censored_ratio, interval, resampled
from gym_resetting.api.sweep import SweepResult
from gym_resetting.learners.curves import Curves
from gym_resetting.plots import plot_curves
from gym_resetting.sweeps.manifest import Entry, Manifest
from gym_resetting.sweeps.store import Store, pack
from gym_resetting.sweeps.verdict import verdict
from tests.helpers import Corridor, quick_sweep, tiny_sweep


class Steps:
    """Convergence steps alone. Each protocol is `gain` times as fast as the baseline."""

    budget = 1e9

    def __init__(self, seeds, count, gain, rng):
        self.protocols = ["none", *map(str, range(count))]
        self.steps = {
            p: rng.lognormal(0, 0.6, seeds) / (1 if p == "none" else gain) for p in self.protocols
        }
        self.draws = {p: resampled(steps) for p, steps in self.steps.items()}
        self.seeds = self.convergence_steps = self.steps.get

    def speedup(self, label, level=0.95):
        return censored_ratio(self.draws["none"], self.draws[label], self.budget, level)


def share_of(opening, trials, *design):
    rng = np.random.default_rng(0)
    return np.mean([verdict(Steps(*design, rng)).startswith(opening) for _ in range(trials)])


@pytest.mark.parametrize(("seeds", "count"), [(6, 1), (6, 5), (16, 5), (6, 20)])
def test_helps_is_rare_when_nothing_differs(seeds, count):
    assert share_of("Resetting helps", 600 // count + 60, seeds, count, 1) <= 0.035


def test_the_other_verdicts_are_calibrated_and_a_real_gain_is_found():
    assert share_of("Resetting hurts", 400, 6, 1, 1) <= 0.035
    assert share_of("Resetting does not help", 400, 8, 1, 1.1) <= 0.035
    assert share_of("Resetting helps", 50, 16, 3, 3) >= 0.9


@pytest.mark.parametrize("seeds", [6, 8, 16, 64])
def test_sweep_intervals_cover_the_truth(seeds):
    rng = np.random.default_rng(0)
    samples = [Steps(seeds, 1, 2, rng) for _ in range(300)]
    ratios = np.array([sample.speedup("0") for sample in samples])
    medians = np.array([interval(sample.draws["none"]) for sample in samples])
    assert np.mean((ratios[:, 1] <= 2) & (ratios[:, 2] >= 2)) >= 0.92
    assert np.mean((medians[:, 1] <= 1) & (medians[:, 2] >= 1)) >= 0.9


def test_too_few_seeds_give_no_interval():
    row = quick_sweep(seeds=3).summary()[1]
    assert row["speedup"] > 0
    assert row["speedup_low"] is row["speedup_high"] is row["median_steps_low"] is None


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
    steps, counts = _tabulated(checked_runs(times, censored))
    theirs = stats.ecdf(stats.CensoredData.right_censored(times, censored)).sf.evaluate(steps)
    np.testing.assert_allclose(kaplan_meier(counts)[0], theirs, atol=1e-12)


def test_sampled_advice_counts_failed_episodes_as_the_model_does():
    from gym_resetting import first_passage

    lake = gym.make("FrozenLake-v1").unwrapped
    sampled = advise(gym.Wrapper(lake), budget=200_000, workers=1)
    rate = sampled.rates[len(sampled.rates) // 2]
    _, low, high = sampled.means[len(sampled.rates) // 2]
    assert low <= first_passage(lake, f"stochastic:{rate}").mean <= high


@pytest.mark.parametrize("protocol", ["sharp:1000", "auto", "stochastic:0"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.wrappers.TimeLimit(Corridor(), 200),
        lambda: gym.make("FrozenLake-v1", max_episode_steps=4),
    ],
)
def test_a_protocol_that_never_reset_is_idle(make, protocol):
    result = tiny_sweep(make, [protocol], 6, epsilon=0.9 if protocol == "auto" else 0.5, steps=20)
    assert result.summary()[1]["resets"] == 0
    assert result.verdict().startswith(f"No verdict: {protocol} never reset")
    assert f"Idle: {protocol}" in str(result)


def invented(agent="q", **success_by_protocol):
    """A result of 8 seeds and 8 checkpoints, with these shares of test success."""
    settings = {
        "env": {"name": "Invented"},
        "agent": agent,
        "first_seed": 0,
        "schedule": {"steps": 800, "eval_every": 100, "rollouts": 1, "horizon": 50},
        "target": {"metric": "test_success", "threshold": 0.8},
    }
    manifest = Manifest(settings, dict.fromkeys(success_by_protocol, Entry(8, None)), [])
    store = Store(None, manifest.fingerprint, manifest.schedule.n_checkpoints)
    for label, shares in success_by_protocol.items():
        curves = Curves.blank(8, 8)
        curves.test_success[:], curves.resets[:] = shares, label != "none"
        curves.episodes[:] = 5 * np.arange(8)
        store.add(label, range(8), pack(manifest.fingerprint, label, range(8), curves))
    return SweepResult(manifest, store)


def test_a_gain_that_does_not_last_is_not_called_help():
    lasting = invented(none=[0] * 7 + [1], auto=[0] + [1] * 7)
    collapsed = invented(none=[0] * 7 + [1], auto=[0, 1] + [0] * 6)
    assert lasting.verdict().startswith("Resetting helps")
    assert "did not last" in collapsed.verdict()
    assert [(row["converged"], row["converged_at_end"]) for row in collapsed.summary()] == [
        (8, 8),
        (8, 0),
    ]


def test_coarse_tests_cannot_show_that_resetting_does_not_help():
    at_once = invented(none=1, auto=1)
    assert "lower --eval-every" in at_once.verdict()
    assert invented(none=[0] + [1] * 7, auto=[0] + [1] * 7).verdict().startswith("Inconclusive")
    ax = plot_curves(at_once)
    assert ("share" in ax.get_ylabel(), "first test" in ax.get_title("right")) == (True, True)


def test_sampled_tests_are_suggested_when_only_training_succeeds():
    assert "--test-policy sampled" in str(invented("ppo", none=0))
    assert "--test-policy sampled" not in str(invented("ppo", none=1))


def test_a_result_is_read_again_against_another_target(tmp_path):
    def converged(result):
        return result.convergence_steps("none").tolist()

    options = {"seeds": 3, "steps": 200, "eval_every": 10, "horizon": 8}
    tiny_sweep(Corridor, out=tmp_path, target_steps=4, **options)
    for target in ({"target_return": 0.5}, {"target_success": 1}):
        again = load_sweep(tmp_path).select(**target)
        assert converged(again) == converged(tiny_sweep(Corridor, **options, **target))
    assert repr(again) == "SweepResult(Corridor, 1 protocols, 3 seeds, 200 steps)"
    with pytest.raises(ValueError, match="did not record test_return"):
        quick_sweep().select(target_return=0.5)
