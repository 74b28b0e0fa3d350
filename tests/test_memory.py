"""The limits of memory and workers."""

import pytest

from gym_resetting import _memory
from gym_resetting._files import write_atomically
from tests.helpers import quick_sweep


@pytest.mark.parametrize("file", ["job/memory.max", "memory/job/step/memory.limit_in_bytes"])
def test_a_containers_limit_bounds_memory_and_workers(tmp_path, monkeypatch, file):
    write_atomically(tmp_path / file, str(2**28).encode())
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "cgroup").write_text("0::/job/step\n")
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_memory, "_MEMBERSHIP", tmp_path / "cgroup")
    assert (_memory.memory(), _memory.default_workers(2**27)) == (2**28, 1)
    with pytest.raises(ValueError, match="GiB of memory"):
        quick_sweep(seeds=100_000)


@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_ulimit_bounds_memory(kind, monkeypatch):
    resource = pytest.importorskip("resource")
    limits = {getattr(resource, kind): (2**30, 2**30)}
    unlimited = (resource.RLIM_INFINITY,) * 2
    monkeypatch.setattr(resource, "getrlimit", lambda which: limits.get(which, unlimited))
    assert _memory.memory() <= 2**30
