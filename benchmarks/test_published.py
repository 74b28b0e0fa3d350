"""The manual agrees with the raw results, and samples of those with today's code."""

import re

import gymnasium as gym
import numpy as np
import pytest

from benchmarks import manual, suite, suite_table
from benchmarks.results import RESULTS, read, stored_sweep
from gym_resetting import optimal_resetting, solve, sweep
from gym_resetting.analysis.intervals import censored_ratio, resampled
from gym_resetting.backtrack import search_trials as backtrack_search
from gym_resetting.experiments import reproduction
from gym_resetting.experiments.base import Run
from gym_resetting.experiments.protocols import TASKS

if not RESULTS.is_dir():
    pytest.skip(
        "the raw results are in the repository, and not in the sdist", allow_module_level=True
    )

# These tables give settings and rules. Any other with a number in it must come from results.
NOT_MEASURED = {"api.md", "envs.md", "other-envs.md", "sweeps.md", "backtrack.md", "sb3.md"}
SMALL_GRID = next(task for task in TASKS if task.name == "grid-30-24")


@pytest.mark.parametrize("page", manual.PAGES, ids=lambda page: page.name)
def test_the_tables_of_a_page_are_current(page):
    text = page.read_text("utf-8")
    assert manual.with_current_tables(text) == text, "run `make tables`"
    for table in manual.TABLE.finditer(text):
        if page.name not in NOT_MEASURED and re.search(r"\| [\d,.%]+ [|(\[]", table[0]):
            assert table[1] in manual.tables()


def test_every_result_is_published_and_a_stale_table_is_seen():
    text = "".join(page.read_text("utf-8") for page in manual.PAGES)
    assert manual.tables().keys() <= {table[1] for table in manual.TABLE.finditer(text)}
    stale = text.replace("| 10 of 10 |", "| 9 of 10 |")
    assert stale != text == manual.with_current_tables(stale)


def test_the_figures_outside_tables_are_current_and_a_stale_one_is_seen(monkeypatch):
    assert manual.missing_figures() == []
    stale = [(page, *figures[:-1], f"1{figures[-1]}7") for page, *figures in manual._figures()]
    monkeypatch.setattr(manual, "_figures", lambda: stale)
    assert len(manual.missing_figures()) == len(stale)


@pytest.mark.parametrize("experiment", reproduction.requested_in(RESULTS), ids=lambda e: e.name)
def test_a_table_of_backtrack_follows_from_its_stored_runs(experiment):
    results = {name: stored_sweep(run) for name, run in experiment.runs().items()}
    for row, stored in zip(
        experiment.table(results), read(f"{experiment.name}-table"), strict=True
    ):
        assert row.pop("last_success") == float(stored.pop("last_success"))
        assert {name: str(value) for name, value in row.items()} == stored


def test_the_suites_tables_follow_from_its_stored_runs():
    runs, grid = read("suite-runs"), read("suite-grid-runs")
    for name, rows in suite_table.tables(runs).items():
        assert rows == read(f"benchmarks/{name}")
    assert len(runs) == len(suite.TASKS) * len(suite.WAYS) * suite.SEEDS
    for run in runs:
        assert int(run["seed"]) != suite.GRID_SEED
        if run["way"] == suite.BONUS:
            assert (run["kind"], float(run["beta"])) == suite.best_bonus(run["task"], grid)


def test_the_papers_medians_follow_from_the_stored_seeds():
    for row in read("paper/summary"):
        with np.load(RESULTS / "paper" / "convergence" / f"{row['sweep']}.npz") as stored:
            steps = stored[row["protocol"]]
        assert len(steps) == int(row["seeds"])
        assert np.median(steps) == float(row["median_steps"] or "inf")


def test_the_speedups_of_other_learners_follow_from_the_stored_seeds():
    (experiment,) = reproduction.EXPERIMENTS["learners"]
    for run, row in zip(experiment.runs().values(), read("paper/learners-table"), strict=True):
        with np.load(RESULTS / "paper" / "convergence" / f"{run.folder}.npz") as stored:
            medians = [resampled(stored[label].astype(float)) for label in ("none", *run.protocols)]
        assert str(censored_ratio(*medians, run.settings["steps"])) == row["speedup"]


def test_the_optimal_protocol_repeats_and_keeps_the_best_path():
    best = optimal_resetting(SMALL_GRID.env, env_kwargs=SMALL_GRID.env_kwargs)
    how = {"env_kwargs": SMALL_GRID.env_kwargs, "progress": False, **SMALL_GRID.settings}
    today = sweep(SMALL_GRID.env, [best.protocol], 3, **how).convergence_steps(best.protocol)
    with np.load(RESULTS / "paper" / "convergence" / "optimal-grid-30-24.npz") as stored:
        assert today.tolist() == stored[best.protocol.label][:3].tolist()
    assert not best.rates[solve(gym.make(SMALL_GRID.env, **SMALL_GRID.env_kwargs)).path].any()


@pytest.mark.parametrize(
    "run",
    [
        Run("gridworld-120-epsilon-1", "GridWorld-v0", ("stochastic:0.001",)),
        Run("windycliff-gamma-0.99", "WindyCliff-v0", ("stochastic:0.001",)),
        reproduction.EXPERIMENTS["learners"][0].runs()["GridWorld", "Q with replay", 0.1],
        Run(
            "suite-grid-30-24",
            SMALL_GRID.env,
            ("auto", "frontier", "luby:256"),
            SMALL_GRID.env_kwargs,
            SMALL_GRID.settings,
        ),
    ],
    ids=lambda run: run.folder,
)
def test_stored_tabular_runs_repeat(run, monkeypatch):
    monkeypatch.setattr("gym_resetting.sweeps.running._MAX_SEARCH_STATES", 0)  # Slow, and not read.
    today = sweep(
        run.env, run.protocols, 3, env_kwargs=run.env_kwargs, progress=False, **run.settings
    )
    with np.load(RESULTS / "paper" / "convergence" / f"{run.folder}.npz") as stored:
        for label in today.protocols:
            assert today.convergence_steps(label).tolist() == stored[label][:3].tolist()


def test_a_stored_search_repeats():
    pytest.importorskip("minigrid")
    task = backtrack_search.TASKS[name := "KeyCorridorS6R3-v0"]
    stored = backtrack_search._stored(RESULTS / backtrack_search._FOLDER / f"{name}-40000/0.json")
    today = backtrack_search._try_level(task._replace(budget=stored.first_way + 300), 0)
    assert today.first_way == stored.first_way
