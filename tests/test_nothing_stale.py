"""Old code, old values and damaged files never give a new run's numbers."""

import argparse
import dataclasses
import io
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import gym_resetting
from gym_resetting import Protocol, QLearner, _machine, load_sweep
from gym_resetting._files import write_atomically
from gym_resetting.learners.curves import Curves
from gym_resetting.sweeps.store import Store, pack
from tests.helpers import Corridor, quick_sweep, same_numbers, tiny_sweep

ARGUMENTS, CONFIG, LOG = argparse.Namespace(goal=3, seeds=1), {"pay": 1}, []
PERIOD = 3.0


class Scaled(gym.RewardWrapper):
    def __init__(self, env, factors):
        super().__init__(env)
        self.factors = factors

    def reward(self, reward):
        return self.factors[0] * reward


class ReadsGlobals(Corridor):
    def step(self, action):
        LOG.append(action)
        observation, reward, *rest = super().step(action)
        return observation, reward * CONFIG["pay"] * (self.x == ARGUMENTS.goal), *rest


def edited_class(edited):
    class Mine(Corridor):
        step = (lambda s, a: Corridor.step(s, 1)) if edited else (lambda s, a: Corridor.step(s, a))

    return {"env": Mine}


def edited_protocol(edited):
    @dataclasses.dataclass(frozen=True)
    class Edited(Protocol):
        name = "edited"
        wait = staticmethod((lambda p, g, u: 2.0) if edited else (lambda p, g, u: 20.0))

    return {"env": Corridor, "protocols": [Edited()]}


def with_goal(goal, **options):
    ARGUMENTS.goal = goal
    return options


def changed_start(edited):
    env = gym.make("FrozenLake-v1")
    env.unwrapped.initial_state_distrib = np.eye(16)[int(edited)]
    return {"env": gym.Wrapper(env)}


CHANGES = {
    "a factory reads arguments": lambda on: with_goal(3 + on, env=lambda: Corridor(ARGUMENTS.goal)),
    "step reads arguments": lambda on: with_goal(20 + on, env=ReadsGlobals),
    "step reads a dict": lambda on: CONFIG.update(pay=1 + on) or {"env": ReadsGlobals},
    "a wrapper's argument": lambda on: {"env": Scaled(Corridor(25), [1 + on])},
    "a library env's attribute": changed_start,
    "a class's code": edited_class,
    "a protocol's code": edited_protocol,
    "a success function": lambda on: with_goal(
        3 + on, env=Corridor, success=lambda x, *_: x == ARGUMENTS.goal
    ),
}


@pytest.mark.usefixtures("without_reports_of_single_sweeps")
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_that_can_be_seen_is_refused_and_no_change_resumes(change, tmp_path):
    tiny_sweep(out=tmp_path, **CHANGES[change](False))
    ARGUMENTS.seeds += 1  # Nothing reads this.
    assert tiny_sweep(out=tmp_path, seeds=2, **CHANGES[change](False)).missing == 0
    with pytest.raises(ValueError, match="other settings"):
        tiny_sweep(out=tmp_path, **CHANGES[change](True))


def period():
    return PERIOD


@dataclasses.dataclass(frozen=True)
class ReadsPeriod(Protocol):
    name = "reads-period"

    @staticmethod
    def wait(parameters, progress, uniform):
        return period()


def test_a_users_compiled_rule_sees_a_changed_global(monkeypatch):
    assert quick_sweep(["reads-period"], seeds=1).resets("reads-period") == 1333
    monkeypatch.setitem(globals(), "PERIOD", 5.0)
    assert quick_sweep(["reads-period"], seeds=1).resets("reads-period") == 800


def test_the_compiled_cache_follows_what_a_function_calls_and_survives_damage(tmp_path):
    package = tmp_path / "gym_resetting"
    package.mkdir()
    shutil.copy(Path(gym_resetting.__file__).with_name("_jit.py"), package)
    head = "from gym_resetting._jit import jit\n"
    (package / "__init__.py").touch()
    (package / "caller.py").write_text(f"{head}from .callee import g\n@jit()\ndef f(): return g()")
    code = "from gym_resetting.caller import f; print(f(), len(f.stats.cache_hits))"

    def result_and_hits(value):
        (package / "callee.py").write_text(f"{head}@jit()\ndef g(): return {value}")
        env = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output(
            [sys.executable, "-B", "-c", code], cwd=tmp_path, env=env
        ).split()

    assert [result_and_hits(n) for n in (1, 1, 2)] == [[b"1", b"0"], [b"1", b"1"], [b"2", b"0"]]
    for pattern, damage in (
        ("*.nbi", lambda b: b""),
        ("*.nbc", lambda b: b[:900] + b"\xff" + b[901:]),
    ):
        for path in tmp_path.rglob(pattern):
            path.write_bytes(damage(path.read_bytes()))
        assert result_and_hits(2) == [b"2", b"0"]
    assert result_and_hits(2) == [b"2", b"1"]


def test_no_flipped_bit_in_the_header_of_a_large_array_gets_through():
    curves = Curves.blank(16, 500)
    for array in curves.arrays().values():
        array[:] = np.random.default_rng(0).integers(40, 5000, array.shape)
    sound = pack("f", "none", range(16), curves)
    start = zipfile.ZipFile(io.BytesIO(sound)).infolist()[2].header_offset + 60
    for at in range(start, start + 200):
        store = Store(None, "f", checkpoints=500)
        store.add(
            "none", range(16), sound[:at] + bytes([sound[at] ^ 1 << at % 8]) + sound[at + 1 :]
        )
        for _, found in store.batches("none"):
            np.testing.assert_equal(found.arrays(), curves.arrays())


@pytest.mark.filterwarnings("error")
def test_stray_files_are_ignored_and_left_alone(tmp_path):
    before = quick_sweep(out=tmp_path / "a")
    quick_sweep(out=tmp_path / "other", gamma=0.5)
    folder, foreign = (next(tmp_path.glob(f"{name}/batches/none*")) for name in ("a", "other"))
    strays = [folder / name for name in ("._0-1.npz", ".DS_Store", "0-1 copy.npz", "0-1 (1).npz")]
    for stray in strays:
        stray.write_bytes((foreign / "0-1.npz").read_bytes() if " " in stray.name else b"junk")
    assert same_numbers(before, load_sweep(tmp_path / "a"))
    assert same_numbers(before, quick_sweep(out=tmp_path / "a"))
    assert all(stray.exists() for stray in strays)


def test_an_atomic_write_syncs_its_folders(tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    write_atomically(tmp_path / "new" / "file", b"")
    assert synced == [
        p.stat().st_ino for p in (tmp_path / "new" / "file", tmp_path / "new", tmp_path)
    ]


@pytest.mark.parametrize("file", ["job/memory.max", "memory/job/step/memory.limit_in_bytes"])
def test_a_containers_limit_bounds_memory_and_workers(tmp_path, monkeypatch, file):
    write_atomically(tmp_path / file, str(2**28).encode())
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "cgroup").write_text("0::/job/step\n")
    monkeypatch.setattr(_machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_machine, "_MEMBERSHIP", tmp_path / "cgroup")
    assert (_machine.memory(), _machine.default_workers(2**27)) == (2**28, 1)
    with pytest.raises(ValueError, match="GiB of memory"):
        quick_sweep(seeds=100_000)


def test_a_table_that_claims_to_be_huge_is_refused_unread(tmp_path):
    agent = QLearner(Corridor()).learn(9)
    assert repr(agent) == "QLearner(Corridor, 30 x 2 table, 9 steps, 0 resets, 0 goals)"
    agent.save(tmp_path / "agent.npz")
    with (
        zipfile.ZipFile(tmp_path / "agent.npz") as sound,
        zipfile.ZipFile(tmp_path / "huge.npz", "w") as huge,
    ):
        huge.writestr("header.npy", sound.read("header.npy"))
        with huge.open("q_table.npy", "w") as member:
            header = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 4)}
            np.lib.format.write_array_header_1_0(member, header)
    with pytest.raises(ValueError, match="GiB of memory"):
        QLearner.load(tmp_path / "huge.npz", Corridor())


def test_a_loaded_agent_takes_up_its_schedule(tmp_path):
    def make():
        return gym_resetting.ResetWrapper(Corridor(), "schedule:0=1,100=1,101=0")

    QLearner(make()).learn(200).save(tmp_path / "agent.npz")
    assert QLearner.load(tmp_path / "agent.npz", make()).learn(200).tally.resets == 100


def test_a_batch_that_would_unpack_to_more_than_its_sweep_holds_is_not_read():
    store = Store(None, "f", checkpoints=10)
    store.add("none", range(1), pack("f", "none", range(1), Curves.blank(1, 10)))
    store.add("none", range(1, 2), pack("f", "none", range(1, 2), Curves.blank(1, 100_000)))
    assert [seeds.tolist() for seeds, _ in store.batches("none")] == [[0]]
    assert [path.name for path in store.damaged] == ["1-1.npz"]
