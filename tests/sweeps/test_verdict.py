"""Reports say only what their numbers show, and intervals and verdicts are calibrated."""

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting import load_sweep
from gym_resetting._sweep import SweepResult
from gym_resetting.analysis.intervals import censored_ratio, interval, resampled
from gym_resetting.learners.curves import Curves
from gym_resetting.plots import plot_curves
from gym_resetting.sweeps.store import Entry, Manifest, pack
from gym_resetting.sweeps.summary import verdict
from tests.helpers import Corridor, quick_sweep, tiny_sweep


class Steps:
    """Convergence steps alone. Each protocol is `gain` times as fast as the baseline."""

    budget, checkpoints = 1e9, (0,)
    is_idle = seldom_reset = converged_at_end = lambda self, label: None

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
    store = manifest.store(None)
    for label, shares in success_by_protocol.items():
        curves = Curves.blank(8, 8)
        curves.test_success[:], curves.resets[:] = shares, label != "none"
        curves.episodes[:] = 5 * np.arange(8)
        store.add(label, 1, range(8), pack(manifest.fingerprint, label, 1, range(8), curves))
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
