"""The memory that this process may use, which in a container is less than the machine's."""

import contextlib
import os
from pathlib import Path

_ASSUMED_MEMORY = 16 * 2**30  # Where the system does not say.
_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def memory() -> int:
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        physical = _ASSUMED_MEMORY
    return min([physical, *_container_limits()])


def _container_limits() -> list[int]:
    """Those of this process's control group and of its parents, in either version of cgroups."""
    groups, limits = {Path()}, []
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            groups |= {group, *group.parents}
    for group in groups:
        for file in (group / "memory.max", "memory" / group / "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # Absent, or "max".
                limits.append(int((_CGROUPS / file).read_text()))
    return limits


def default_workers(bytes_each: float) -> int:
    """One for each core that may be used, as far as half of the memory goes."""
    import joblib  # It heeds CPU affinity and a container's quota.

    return max(1, min(joblib.cpu_count(), int(memory() / 2 / max(bytes_each, 1))))
