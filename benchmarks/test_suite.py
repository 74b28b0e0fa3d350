"""The suite's figure is the one that it claims to be, and the rival is picked as stated."""

import numpy as np
import pytest
from scipy.stats import mannwhitneyu

from benchmarks import rival, suite
from benchmarks.suite_table import probability_of_improvement


def test_the_chance_is_the_mean_over_tasks_of_mann_and_whitneys_statistic():
    ours, theirs = np.random.default_rng(0).integers(4, size=(2, 15, 5))  # With many ties.
    by_task = mannwhitneyu(ours, theirs, axis=1).statistic / 25
    chance = probability_of_improvement(ours, theirs)
    assert chance.value == pytest.approx(by_task.mean())
    assert chance.low < chance.value < chance.high


def test_the_bootstrap_draws_seeds_within_each_task_and_never_tasks():
    theirs = np.arange(20.0).reshape(4, 5)
    ours = theirs + np.array([[9], [9], [9], [-9]])
    assert probability_of_improvement(ours, theirs) == (0.75, 0.75, 0.75)


def test_the_interval_is_as_wide_as_the_chance_varies_between_experiments():
    experiments = np.random.default_rng(1).normal(size=(2000, 2, 15, 5))
    chances = (mannwhitneyu(experiments[:, 0], experiments[:, 1], axis=2).statistic / 25).mean(1)
    interval = probability_of_improvement(*experiments[0])
    spread = np.ptp(np.percentile(chances, (2.5, 97.5)))
    assert interval.high - interval.low == pytest.approx(spread, rel=0.15)


def test_the_suite_picks_a_bonus_by_its_test_and_then_by_its_training():
    keys = "task", "kind", "beta", "return", "training_reward"
    rows = [("a", "RND", 0.1, 9, 99), ("a", "E3B", 0.1, 10, 1), ("a", "E3B", 0.02, 10, 2)]
    grid = [dict(zip(keys, map(str, row), strict=True)) for row in [*rows, ("b", "RND", 1, 11, 0)]]
    assert suite.best_bonus("a", grid) == ("E3B", 0.02)


def test_on_a_hard_task_the_bonus_that_solves_it_first_is_picked():
    keys = "task", "kind", "beta", "steps", "mean_success"
    rows = [("a", "RND", 0.1, None, 0.7), ("a", "E3B", 0.1, 90, 0.5), ("a", "E3B", 0.02, 80, 0.1)]
    grid = [dict(zip(keys, row, strict=True)) for row in rows]
    assert rival.best_bonus("a", grid) == ("E3B", 0.02)
    assert rival.best_bonus("a", [grid[0] | {"mean_success": 0, "beta": 1}, grid[0]])[1] == 0.1
