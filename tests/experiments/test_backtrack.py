"""The `reproduce` experiments of `backtrack`, cut down to a moment each."""

import csv
import dataclasses
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from click.testing import CliRunner

from gym_resetting.backtrack import arms, search_trials, tasks
from gym_resetting.backtrack.protocol import Backtrack
from gym_resetting.cli import main
from gym_resetting.experiments import reproduction
from gym_resetting.experiments.base import Run
from gym_resetting.sweeps.defaults import MINIGRID_PPO
from tests.helpers import Corridor, Lock, tiny_sweep

PART = "backtrack-arms"


def reproduce(arguments):
    return CliRunner().invoke(main, ["reproduce", *arguments.split()], catch_exceptions=False)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_search_experiment_counts_routes_beside_random_actions_and_resumes(monkeypatch):
    def task(kind, goal):
        return search_trials.Task(lambda: gym.wrappers.TimeLimit(kind(goal), 40), 1500)

    trials = {"easy": task(Corridor, 2), "lock": task(Lock, 15), "none": task(Lock, 99)}
    monkeypatch.setattr(search_trials, "TASKS", trials)

    def table():
        assert reproduce("backtrack-search --seeds 2 --workers 1 --out a").exit_code == 0
        rows = csv.DictReader(Path("a/backtrack-search-table.csv").read_text().splitlines())
        return [(row["routes"], row["at_random"], row["median_length"]) for row in rows]

    expected = [("2 of 2", "2", "2"), ("2 of 2", "0", "15"), ("0 of 2", "0", "")]
    assert table() == expected
    damaged, edited = sorted(Path("a").glob("*/lock-*/*.json"))
    damaged.write_text("{")
    edited.write_text(json.dumps(json.loads(edited.read_text()) | {"length": 17}))
    assert table()[1] == ("2 of 2", "0", "16")
    assert "trains nothing" in reproduce("backtrack-search --engine plain").output


def test_each_part_has_runs_of_the_whole():
    whole = reproduction.EXPERIMENTS["backtrack-tables"][0].runs()
    for (part,) in map(reproduction.EXPERIMENTS.get, tasks.PARTS.keys() - {"backtrack-more"}):
        for name, run in part.runs().items():
            assert dataclasses.replace(run, protocols=whole[name].protocols) == whole[name]
            assert {*run.protocols} <= {*whole[name].protocols}


def test_every_part_can_be_named():
    assert [name for name in reproduction.EXPERIMENTS if "backtrack" in name] == [*tasks.PARTS]


def test_ppo_has_the_same_settings_on_and_off_minigrid():
    assert tasks.PPO_SETTINGS == MINIGRID_PPO


def test_every_task_has_a_baseline_with_its_budget():
    for package in ("gymnasium_robotics", "metaworld"):
        pytest.importorskip(package)
    plans = reproduction.plan_experiments("backtrack-tables", None, Path("a")).values()
    for plan in plans:
        seeds = {str(protocol): plan.seeds_of(protocol) for protocol in plan.protocols}
        assert seeds["none"] >= 1 and seeds["backtrack"] >= 3
        assert (plan.job.schedule.rollouts, plan.job.stop_at.threshold) == (20, 0.8)
    assert plans


def test_imitation_has_a_row_of_its_own(monkeypatch):
    (experiment,) = reproduction.EXPERIMENTS["backtrack-imitation"]
    name, run = next(iter(experiment.runs().items()))
    monkeypatch.setitem(vars(experiment), "runs", lambda: {name: run})
    output = reproduce("backtrack-imitation --seeds 1 --steps 400 --workers 1 --out a").output
    rows = [line.split()[1] for line in output.splitlines() if line.startswith(name)]
    assert sorted(rows) == ["backtrack", "backtrack+imitation", "none"]


def test_metaworld_is_sparse_and_its_seed_decides_the_level():
    pytest.importorskip("metaworld")
    env = arms.metaworld("pick-place")
    starts = [env.reset(seed=seed)[0] for seed in (1, 2, 1)]
    assert np.array_equal(starts[0], starts[2]) and not np.array_equal(starts[0], starts[1])
    observation, rewards, ended = starts[2], [], False
    while not ended:
        observation, reward, *endings, _ = env.step(arms.pick_place_script(observation))
        rewards, ended = [*rewards, reward], any(endings)
    assert endings == [True, False] and rewards == [0] * (len(rewards) - 1) + [1]


def test_a_sweep_gives_its_guide_to_backtrack_and_says_so():
    asked = []

    def guide(x):
        asked.append(x)
        return x % 3

    def lock():
        return gym.wrappers.TimeLimit(Lock(20), 40)

    result = tiny_sweep(lock, ["backtrack"], steps=1000, eval_every=1000, guide=guide)
    assert asked[:20] == [*range(20)]
    assert "was given a guide" in str(result)
    with pytest.raises(ValueError, match="add it to the protocols"):
        tiny_sweep(lock, ["sharp:5"], guide=guide)


@pytest.fixture
def run_of_a_lock(monkeypatch, without_reports_of_single_sweeps):
    """The experiment `PART` has this run alone, which takes a moment."""
    settings = {"steps": 40, "eval_every": 20, "rollouts": 1, "target_success": 0.8}
    run = Run("lock", lambda: gym.wrappers.TimeLimit(Lock(9), 20), ("backtrack",), {}, settings)
    monkeypatch.setitem(vars(reproduction.EXPERIMENTS[PART][0]), "runs", lambda: {"door-open": run})
    assert reproduce(f"{PART} --seeds 1 --workers 1 --out a").exit_code == 0
    return run


@pytest.mark.usefixtures("run_of_a_lock")
def test_a_folder_is_checked_before_the_time_is_estimated(monkeypatch):
    Path("b").mkdir()
    Path("b/summary.csv").touch()
    monkeypatch.setattr(
        reproduction, "estimated_core_seconds", lambda *_: pytest.fail("it was timed")
    )
    assert "other settings" in reproduce(f"{PART} --steps 80 --out a").output
    assert "other results" in reproduce(f"{PART} --out b").output


@pytest.mark.usefixtures("run_of_a_lock")
def test_the_estimate_counts_runs_of_an_earlier_method_as_missing(monkeypatch):
    monkeypatch.setattr(reproduction, "_seconds_per_run", lambda *_: 60)
    plans = reproduction.plan_experiments(PART, 1, Path("a"))
    assert reproduction.estimated_core_seconds(plans, 1) == 0
    monkeypatch.setattr(Backtrack, "_method", Backtrack._method + 1)
    assert reproduction.estimated_core_seconds(plans, 1) == 60


def test_a_folder_resumes_when_our_source_has_changed_but_not_the_env(run_of_a_lock):
    command = f"{PART} --seeds 2 --workers 1 --out a"
    vars(run_of_a_lock)["env"] = lambda: gym.wrappers.TimeLimit(Lock(len("nine keys")), 20)
    assert "Seeds: 2" in reproduce(command).output
    vars(run_of_a_lock)["env"] = lambda: gym.wrappers.TimeLimit(Lock(8), 20)
    assert "other settings" in reproduce(command).output
