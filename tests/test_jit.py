"""The cache of compiled code is never stale."""

import dataclasses
import os
import shutil
import subprocess
import sys
from pathlib import Path

import gym_resetting
from gym_resetting import Protocol
from tests.helpers import quick_sweep

PERIOD = 3.0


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
