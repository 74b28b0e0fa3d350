"""A grid is the same sweeps as one would run one by one, in one folder and one table."""

import csv
import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import sparse

from gym_resetting import SweepError, load_sweep, sweep, sweep_grid
from gym_resetting.plots import style
from gym_resetting.sweeps import grids
from gym_resetting.sweeps.job import Job
from tests.helpers import same_numbers

FIXTURE = Path(__file__).parents[1] / "fixtures" / "grid-format-3"
CELLS = {"start": (1, 1), "goal": (3, 3)}
HOW = {"steps": 2000, "eval_every": 100, "workers": 1, "progress": False}


def grid(vary, protocols=(0.1,), seeds=2, out=None, **options):
    options = HOW | {"env_kwargs": CELLS | {"size": 5}} | options
    return sweep_grid("GridWorld-v0", vary, protocols, seeds, out, **options)


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def no_figures(monkeypatch, without_reports_of_single_sweeps):
    monkeypatch.setattr(style, "save", lambda figure, path: None)


@pytest.fixture
def computed(monkeypatch):
    """The (epsilon, protocol, seed) of every run."""
    runs, run = [], Job.run

    def spy(job, protocol, seeds):
        runs.extend((job.hyperparameters["epsilon"], str(protocol), seed) for seed in seeds)
        return run(job, protocol, seeds)

    monkeypatch.setattr(Job, "run", spy)
    return runs


def test_each_point_is_the_sweep_with_its_settings(tmp_path):
    vary = {"epsilon": np.array([0.6, 1.0]), "env_kwargs.size": range(5, 7)}
    found = grid(vary, iter([0.1, "auto"]), out=tmp_path, env_kwargs=CELLS)
    expected = []
    for epsilon, size in itertools.product([0.6, 1.0], [5, 6]):
        settings = HOW | {"epsilon": epsilon, "env_kwargs": CELLS | {"size": size}}
        alone = sweep("GridWorld-v0", [0.1, "auto"], 2, **settings)
        assert same_numbers(alone, found.results[f"env_kwargs.size={size}, epsilon={epsilon}"])
        for rate, row in zip([0, 0.1, None], alone.summary(), strict=True):
            expected.append({"epsilon": epsilon, "env_kwargs.size": size, "rate": rate} | row)
    assert found.summary() == load_sweep(tmp_path).summary() == expected
    with (tmp_path / "summary.csv").open() as file:
        rows = [(x["env_kwargs.size"], x["epsilon"], x["rate"]) for x in csv.DictReader(file)]
    assert (len(rows), rows[4], rows[-1]) == (12, ("6", "0.6", "0.1"), ("6", "1", ""))
    assert all(load_sweep(path).missing == 0 for path in (tmp_path / "points").iterdir())
    assert str(found).count("Converged: test steps at most 4.4") == 1


def test_a_grid_computes_only_the_values_protocols_and_seeds_that_are_new(tmp_path, computed):
    grid({"epsilon": [0.6], "gamma": [0.9]}, seeds=1, out=tmp_path)
    computed.clear()
    grid({"gamma": [0.9], "epsilon": [1.0, 0.6]}, [0.1, 0.2], out=tmp_path)
    every = itertools.product([0.6, 1.0], ["none", "stochastic:0.1", "stochastic:0.2"], [0, 1])
    before = {(0.6, "none", 0), (0.6, "stochastic:0.1", 0)}
    assert sorted(computed) == sorted({*every} - before)
    latest = grid({"epsilon": [0.8], "gamma": [0.9]}, out=tmp_path)
    assert (len(latest.results), len(load_sweep(tmp_path).results)) == (1, 3)


@pytest.mark.parametrize("values", [[0.8, 0.6], [0.8]], ids=["also a stored value", "new values"])
def test_other_settings_are_refused_before_anything_is_written(tmp_path, values):
    grid({"epsilon": [0.6]}, out=tmp_path)
    before = files(tmp_path)
    with pytest.raises(ValueError, match=r"gamma is 0.99 there and 0.5 here"):
        grid({"epsilon": values}, out=tmp_path, gamma=0.5)
    assert files(tmp_path) == before


@pytest.mark.parametrize("stop", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("stored", [True, False])
def test_an_interrupt_or_an_error_loses_nothing_finished(tmp_path, monkeypatch, stop, stored):
    vary, run, out = {"epsilon": [0.6, 0.8, 1.0]}, Job.run, tmp_path if stored else None

    def failing(job, protocol, seeds):
        if job.hyperparameters["epsilon"] == 0.8 and 1 in seeds:
            raise stop
        return run(job, protocol, seeds)

    monkeypatch.setattr(Job, "run", failing)
    with pytest.raises((KeyboardInterrupt, SweepError)) as raised:
        grid(vary, out=out)
    monkeypatch.setattr(Job, "run", run)
    for partial in [raised.value.result] + [load_sweep(out) for _ in range(stored)]:
        assert [row["seeds"] for row in partial.summary()] == [2, 2, 1, 1]
        assert "epsilon=0.8: Partial: 2 runs are missing" in str(partial)
        assert "epsilon=1.0: Partial: not started" in str(partial)
    if stored:
        assert grid(vary, out=out).summary() == grid(vary).summary()


def test_a_grid_in_which_nothing_has_started_opens(tmp_path):
    shutil.copy(FIXTURE / "manifest.json", tmp_path)
    empty = load_sweep(tmp_path)
    empty.write_report(tmp_path)
    empty.plot(Figure().subplots())
    assert (empty.summary(), len(empty.points)) == ([], 2)
    assert "not started" in str(empty)


def test_a_stored_grid_opens_and_resumes(tmp_path, computed):
    folder = shutil.copytree(FIXTURE, tmp_path / "grid")
    stored = load_sweep(folder).summary()
    assert grid({"epsilon": [0.6, 1.0]}, seeds=1, out=folder).summary() == stored
    assert (len(stored), computed) == (4, [])
    (folder / "manifest.json").unlink()  # As the error for a damaged one advises.
    assert grid({"epsilon": [0.6, 1.0]}, seeds=1, out=folder).summary() == stored
    (folder / "manifest.json").write_text(json.dumps({"format_version": 99, "points": []}))
    with pytest.raises(ValueError, match="upgrade"):
        load_sweep(folder)


def test_a_folder_that_holds_something_else_is_refused(tmp_path):
    shutil.copytree(FIXTURE, tmp_path / "grid")
    shutil.copytree(FIXTURE.with_name("sweep-format-3"), tmp_path / "sweep")
    (tmp_path / "summary.csv").write_text("mine")
    before = files(tmp_path)
    for out, message in {
        "grid": "holds no grid over just",
        "sweep": "holds no grid over just",
        ".": "would be lost",
        "summary.csv": "must be a folder",
    }.items():
        with pytest.raises(ValueError, match=message):
            grid({"gamma": [0.9]}, out=tmp_path / out)
    with pytest.raises(ValueError, match="holds a grid; its sweeps are the folders in points/"):
        sweep("GridWorld-v0", [], 1, tmp_path / "grid", env_kwargs=CELLS | {"size": 5})
    assert files(tmp_path).items() >= before.items()


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({}, "vary must be like"),
        (["epsilon"], "vary must be like"),
        ({"epsilon": []}, "to vary epsilon, give a list"),
        ({"epsilon": 0.5}, "to vary epsilon, give a list"),
        ({"rule": "sarsa"}, "to vary rule, give a list"),
        ({"slip": [0, 0.1]}, "vary env_kwargs.slip"),
        ({"epsilon": [0.5, np.float64(0.5)]}, "give each once"),
        ({"first_seed": range(10**15)}, "more than 1,000 combinations"),
        ({"first_seed": range(100), "rollouts": range(1, 12)}, "more than 1,000 combinations"),
        ({"steps": [100]}, "steps is both varied and fixed at 2000"),
        ({"env_kwargs.size": [6]}, "env_kwargs.size is both varied and fixed at 5"),
        ({"rate": [0.1]}, "rate cannot be varied"),
        ({"epsilom": [0.5]}, "Did you mean 'epsilon'"),
        ({"epsilon": [0.5, 2]}, "at epsilon=2: epsilon must be"),
    ],
)
def test_a_mistake_is_named_before_any_work(tmp_path, computed, vary, message):
    with pytest.raises(ValueError, match=message):
        grid(vary, out=tmp_path / "new")
    assert (computed, files(tmp_path)) == ([], {})


def test_any_values_get_safe_and_distinct_names():
    rings = [sparse.csr_array(np.roll(np.eye(5), shift, axis=0)) for shift in (1, 2)]
    values = [1, 1.0, True, "1", "a", "A", "../x", "..\\x", "x.", "nul", "é\0\n", None, "None"]
    values += ["S" + "." * 500 + end for end in "G#"] + [(3, 4), [[3], 4], {"a": 1}, *rings]
    points = [*map(grids.described, grids.points_of({"env_kwargs.x": values}))]
    assert points == json.loads(json.dumps(points))
    folders = [*map(grids.folder_of, points)]
    assert len({str(x).lower() for x in folders}) == len({*map(grids.name_of, points)}) == 20
    for folder in folders:
        assert (folder.parent, len(folder.name) < 80) == (Path("points"), True)
        assert folder.name.strip("abcdefghijklmnopqrstuvwxyzAGNST0123456789_.=-") == ""


def test_the_plot_shows_each_points_speedups():
    found = grid({"gamma": [0.5, 0.9]}, [0.3, 0.1], 6)
    ax = found.plot(Figure().subplots(), lw=3)
    lines = {line.get_label(): line for line in ax.lines}
    for name, result in zip(["0.5", "0.9"], found.results.values(), strict=True):
        expected = [[0, 1], *([rate, result.speedup(rate).value] for rate in (0.1, 0.3))]
        np.testing.assert_array_equal(lines[name].get_xydata(), expected)
        assert lines[name].get_linewidth() == 3

    found = grid({"gamma": [0.5, 0.9]}, ["auto"], 6)
    ax = found.plot(Figure().subplots())
    (line,) = (line for line in ax.lines if line.get_label() == "auto")
    assert [*line.get_xdata()] == [each.speedup("auto").value for each in found.results.values()]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["0.5", "0.9"]
