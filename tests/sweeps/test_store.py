"""Sweeps survive faults, and give the numbers of an uninterrupted run."""

import csv
import errno
import json
import os
import shlex
import shutil
import signal
import stat
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from gym_resetting import QLearner, SweepError, load_sweep, sweep
from gym_resetting.sweeps.job import Job
from tests.helpers import (
    SMALL_GRID,
    quick_sweep,
    same_numbers,
    small_grid,
    wait_until,
)

FIXTURES = Path(__file__).parents[1] / "fixtures"


def batches(folder):
    return sorted(folder.glob("batches/*/*.npz"))


@pytest.fixture
def computed(monkeypatch):
    """Every (protocol, seed) that is run in this process."""
    runs, run = [], Job.run

    def spy(job, protocol, seeds):
        runs.extend((str(protocol), seed) for seed in seeds)
        return run(job, protocol, seeds)

    monkeypatch.setattr(Job, "run", spy)
    return runs


# The command line, which suspends itself once it has stored two batches.
SUSPENDING_COMMAND = """
import itertools, signal
from gym_resetting.cli import main
from gym_resetting.sweeps.store import Store

def add(*arguments, add=Store.add, calls=itertools.count(1)):
    add(*arguments)
    if next(calls) == 2:
        signal.raise_signal(signal.SIGSTOP)

Store.add = add
main()
"""


@pytest.mark.parametrize(("stop", "code"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_resumes_after_a_signal_and_keeps_a_second_run_out(tmp_path, computed, stop, code):
    options = {"seeds": 12, "engine": "plain", "steps": 2000}
    command = [sys.executable, "-c", SUSPENDING_COMMAND, "sweep", "GridWorld-v0", "--out", tmp_path]
    command += ["--env-kwargs", *(f"{name}={value}" for name, value in SMALL_GRID.items())]
    command += shlex.split("--protocols sharp:60 --seeds 12 --engine plain --workers 1")
    command += shlex.split("--steps 2000 --eval-every 100 --horizon 50")

    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as first:
        assert os.WIFSTOPPED(os.waitpid(first.pid, os.WUNTRACED)[1])
        try:
            with pytest.raises(ValueError, match="another run is writing"):
                quick_sweep(out=tmp_path, **options)
        finally:
            first.send_signal(stop)
            first.send_signal(signal.SIGCONT)
        assert "Traceback" not in first.communicate()[1]
    assert first.returncode == code

    partial = load_sweep(tmp_path)
    assert 0 < partial.missing < 24
    assert "Partial" in str(partial)
    resumed = quick_sweep(out=tmp_path, **options)
    assert len(computed) == partial.missing
    assert same_numbers(resumed, quick_sweep(**options))


@pytest.mark.parametrize("writes", [0, 1, 4, 9])
def test_resumes_after_a_full_disk(tmp_path, monkeypatch, writes):
    left = iter(range(writes))

    def fsync(descriptor):
        if stat.S_ISREG(os.fstat(descriptor).st_mode) and next(left, None) is None:
            os.ftruncate(descriptor, 10)
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match="No space"):
            quick_sweep(out=tmp_path, workers=2)
    assert len(batches(tmp_path)) == max(0, writes - 1)
    assert not list(tmp_path.rglob("*.partial"))
    assert same_numbers(quick_sweep(out=tmp_path), quick_sweep())


@pytest.mark.usefixtures("without_reports_of_single_sweeps")
def test_only_what_is_new_is_computed_and_nothing_is_dropped(tmp_path, computed):
    quick_sweep(seeds=5, out=tmp_path)
    computed.clear()
    grown = quick_sweep(["sharp:60", "auto"], seeds=6, out=tmp_path)
    assert sorted(computed) == [
        *(("auto", seed) for seed in range(6)),
        ("none", 5),
        ("sharp:60", 5),
    ]
    assert same_numbers(grown, quick_sweep(["sharp:60", "auto"], seeds=6))
    assert same_numbers(quick_sweep(seeds=2, out=tmp_path), quick_sweep(seeds=2))
    assert same_numbers(grown, load_sweep(tmp_path))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gamma": 0.9}, "hyperparameters.gamma is 0.99 there and 0.9 here"),
        ({"steps": 5000}, "schedule.steps is 4000 there and 5000 here"),
        ({"env_kwargs": {**SMALL_GRID, "size": 8}}, "env.kwargs.size is 7 there and 8 here"),
        ({"envelope": 2}, "target.threshold"),
        ({"engine": "plain"}, "engine"),
    ],
)
@pytest.mark.usefixtures("without_reports_of_single_sweeps")
def test_other_settings_are_refused(tmp_path, change, message):
    before = quick_sweep(out=tmp_path)
    with pytest.raises(ValueError, match=message):
        quick_sweep(out=tmp_path, **change)
    assert same_numbers(before, load_sweep(tmp_path))


@pytest.mark.usefixtures("without_reports_of_single_sweeps")
def test_a_changed_factory_is_refused(tmp_path):
    def scaled(factor):
        return lambda: gym.wrappers.TransformReward(small_grid(), lambda reward: factor * reward)

    options = {"seeds": 1, "steps": 40, "horizon": 20, "target_steps": 9, "workers": 1}
    for _ in range(2):
        sweep(scaled(2), [], out=tmp_path, progress=False, **options)
    with pytest.raises(ValueError, match="other settings"):
        sweep(scaled(3), [], out=tmp_path, **options)


def test_any_damage_to_a_batch_is_noticed_or_harmless(tmp_path):
    whole = quick_sweep([], seeds=1, out=tmp_path)
    expected, (path,) = whole.curves("none").arrays(), batches(tmp_path)
    sound = path.read_bytes()
    for at in range(len(sound)):
        path.write_bytes(sound[:at] + bytes([sound[at] ^ 0x11]) + sound[at + 1 :])
        curves = whole.curves("none")
        if len(curves.front):
            np.testing.assert_equal(curves.arrays(), expected)


def test_damaged_batches_are_redone(tmp_path, computed):
    quick_sweep(out=tmp_path)
    first, second, *_ = batches(tmp_path)
    first.write_bytes(b"")
    second.write_bytes(second.read_bytes()[:300])
    debris = first.with_name(".left-by-a-kill.partial")
    debris.touch()
    assert load_sweep(tmp_path).missing == 4
    computed.clear()
    with pytest.warns(UserWarning, match="redoing 2 damaged"):
        repaired = quick_sweep(out=tmp_path)
    assert (len(computed), debris.exists()) == (4, False)
    assert same_numbers(repaired, quick_sweep())


def test_a_damaged_manifest_loses_no_work(tmp_path, computed):
    quick_sweep(out=tmp_path)
    (tmp_path / "manifest.json").write_text("{")
    with pytest.raises(ValueError, match="Delete that one file"):
        load_sweep(tmp_path)
    (tmp_path / "manifest.json").unlink()
    with pytest.raises(ValueError, match="other settings"):
        quick_sweep(out=tmp_path, gamma=0.5)
    computed.clear()
    assert (quick_sweep(out=tmp_path).missing, computed) == (0, [])


def test_a_folder_of_someone_elses_is_left_alone(tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    for out in (tmp_path, tmp_path / "summary.csv"):
        with pytest.raises(ValueError, match="folder"):
            quick_sweep(out=out)
    assert (tmp_path / "summary.csv").read_text() == "mine"


class Fragile(gym.Wrapper):
    """Breaks at its first teleport, once there is finished work in `folder` to be kept."""

    def __init__(self, folder):
        super().__init__(small_grid())
        self.folder = folder

    def reset(self, *, seed=None, options=None):
        if seed is None:
            wait_until(lambda: batches(self.folder))
            raise KeyError("broken joint")
        return super().reset(seed=seed)


@pytest.mark.parametrize("workers", [1, 2])
def test_an_env_that_raises_is_reported_and_work_is_kept(tmp_path, workers):
    options = {"steps": 7, "horizon": 20, "target_steps": 9, "first_seed": 7, "progress": False}
    with pytest.raises(SweepError, match=r"seed 7 under protocol 'sharp:3' .*broken joint"):
        sweep(lambda: Fragile(tmp_path), ["sharp:3"], 1, tmp_path, workers=workers, **options)
    assert load_sweep(tmp_path).seeds("none").tolist() == [7]


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "manifest.json").write_text(json.dumps({"format_version": 4}))
    for call in (load_sweep, lambda out: quick_sweep(out=out)):
        with pytest.raises(ValueError, match=r"format version 4.*upgrade"):
            call(tmp_path)


def test_a_format_1_sweep_opens_whole_and_can_grow(tmp_path):
    """The fixtures were written by release 0.1.0. Never regenerate them: add new ones."""
    folder = shutil.copytree(FIXTURES / "sweep-format-1", tmp_path / "sweep")
    stored = load_sweep(folder)
    assert (stored.protocols, stored.missing) == (["none", "sharp:60", "auto"], 0)
    stored.write_report(tmp_path)
    old, new = (
        csv.DictReader((path / "summary.csv").read_text().splitlines())
        for path in (folder, tmp_path)
    )
    for before, now in zip(old, new, strict=True):
        assert before.items() <= now.items()
        assert (now["resets"], int(now["converged_at_end"]) > 0) == ("", True)
    fresh = quick_sweep(["sharp:60", "auto"])
    for label in stored.protocols:
        for name in ("test_steps", "test_return", "episodes", "front"):
            np.testing.assert_array_equal(
                *(getattr(r.curves(label), name) for r in (stored, fresh))
            )
    assert quick_sweep(seeds=9, out=folder).seeds("none").tolist() == list(range(9))


@pytest.mark.filterwarnings("error:.*earlier release")
def test_a_format_2_sweep_opens_whole_and_can_grow(tmp_path):
    folder = shutil.copytree(FIXTURES / "sweep-format-2", tmp_path / "sweep")
    assert same_numbers(load_sweep(folder), quick_sweep(seeds=2, quick=True))
    assert quick_sweep(seeds=3, quick=True, out=folder).missing == 0


def lake_sweep(out, seeds=2):
    options = {"steps": 3000, "eval_every": 1000, "rollouts": 1, "workers": 1, "progress": False}
    options["env_kwargs"] = {"is_slippery": False}
    return sweep("FrozenLake8x8-v1", ["backtrack"], seeds, out, **options)


def same_runs(first, second):
    return all(
        np.array_equal(x, second.arrays()[k], equal_nan=True) for k, x in first.arrays().items()
    )


@pytest.mark.parametrize("manifest_lost", [False, True])
def test_runs_of_backtracks_first_method_open_and_are_never_pooled(tmp_path, manifest_lost):
    folder = shutil.copytree(FIXTURES / "sweep-format-2-backtrack", tmp_path / "sweep")
    stored = load_sweep(folder)
    assert (stored.protocols, stored.missing) == (["none", "backtrack"], 0)
    assert "'backtrack' used an earlier method" in str(stored)
    old = stored.curves("backtrack")
    if manifest_lost:
        (folder / "manifest.json").unlink()
        resumed = lake_sweep(folder, 3)
    else:
        with pytest.warns(UserWarning, match="earlier method of backtrack.*kept apart"):
            resumed = lake_sweep(folder, 3)
        assert same_runs(load_sweep(folder).curves("backtrack (method 1)"), old)
        assert "'backtrack' used" not in str(resumed) and resumed.missing == 0
    assert same_runs(resumed.curves("backtrack"), lake_sweep(None, 3).curves("backtrack"))
    assert not same_runs(resumed.select(seeds=2).curves("backtrack"), old)


def test_a_format_3_sweep_opens_whole_and_can_grow(tmp_path):
    folder = shutil.copytree(FIXTURES / "sweep-format-3", tmp_path / "sweep")
    stored = load_sweep(folder)
    assert (stored.protocols, stored.missing) == (["none", "backtrack (method 1)", "backtrack"], 0)
    with pytest.warns(UserWarning, match="earlier method of backtrack.*kept apart"):
        lake_sweep(folder, 3)
    grown = load_sweep(folder)
    assert [len(grown.seeds(label)) for label in grown.protocols] == [3, 2, 2, 3]
    assert same_runs(grown.curves("backtrack (method 2)"), stored.curves("backtrack"))


def test_the_record_of_a_users_code_is_the_same_under_any_hash_seed(tmp_path):
    (tmp_path / "moves.py").write_text(
        "def low(x): return max(x, 0)\n"
        "def high(x): return min(low(x), 4)\n"
        "def shift(x, by): return high(low(x + by))\n"
    )
    (tmp_path / "train.py").write_text(
        "import dataclasses, gymnasium as gym, moves\n"
        "from gym_resetting import sweep\n"
        "@dataclasses.dataclass\n"
        "class Settings: tags: set\n"
        "class Line(gym.Env):\n"
        "    observation_space, action_space = gym.spaces.Discrete(5), gym.spaces.Discrete(2)\n"
        "    def __init__(self, settings): self.rules = {moves.low, moves.high}\n"
        "    def reset(self, **_): self.x = 0; return 0, {}\n"
        "    def step(self, a):\n"
        "        self.x = moves.low(moves.high(moves.shift(self.x, 2 * a - 1)))\n"
        "        return self.x, 1.0 * (self.x == 4), self.x == 4, False, {}\n"
        "sweep(Line, [], 1, 'out', env_kwargs={'settings': Settings(set('abcdef'))}, steps=20,\n"
        "      eval_every=10, horizon=5, workers=1, progress=False)\n"
    )
    for hash_seed in "123":
        variables = {**os.environ, "PYTHONHASHSEED": hash_seed}
        subprocess.run([sys.executable, "train.py"], cwd=tmp_path, env=variables, check=True)
    assert load_sweep(tmp_path / "out").missing == 0


def test_a_format_1_agent_opens():
    agent = QLearner.load(FIXTURES / "agent-format-1.npz")
    assert (agent.num_timesteps, agent.settings.gamma, agent.evaluate().test_steps) == (
        20_000,
        0.9,
        8,
    )
    assert agent.q_table[8].max() == pytest.approx(0.9**7)
    assert agent.rule == "q" and agent.learn(100).num_timesteps == 20_100


def test_a_format_2_agent_opens():
    agent = QLearner.load(FIXTURES / "agent-format-2.npz")
    assert (agent.rule, agent.replay_steps, agent.epsilon) == ("double_q", 2, pytest.approx(0.8))
    with np.load(FIXTURES / "agent-format-2.npz") as stored:
        memory = agent._agent.memory
        np.testing.assert_array_equal(memory.tables.ravel(), stored["double_tables"].ravel())
        np.testing.assert_array_equal(memory.entries[:2000], stored["replay"])
    assert agent.learn(20_000).q_table[8].max() == pytest.approx(0.9**7)
