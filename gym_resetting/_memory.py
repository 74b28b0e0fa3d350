"""The memory that this process may use, which in a container is less than the machine's."""

import contextlib
import os
import sys
from pathlib import Path

_ASSUMED_MEMORY = 16 * 2**30  # Where the system does not say.
_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def memory() -> int:
    """The bytes of the machine, or of the tightest limit on this process."""
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        physical = _ASSUMED_MEMORY
    return min([physical, *_container_limits(), *_process_limits()])


def _process_limits() -> list[int]:
    """What `ulimit -v` and `ulimit -d` leave. Libraries reserve much of the first as they load."""
    if sys.platform == "win32":
        return []
    import resource

    used = 0
    with contextlib.suppress(OSError):
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    space, data = (
        resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
    )
    limits = (space, used), (data, 0)
    return [max(limit - taken, 0) for limit, taken in limits if limit != resource.RLIM_INFINITY]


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


def can_hold(size: float) -> bool:
    """Whether so many bytes are at most half of the memory that may be used."""
    return size <= 2**22 or size <= memory() / 2  # To look the limits up takes a while.


def fits_in_memory(what: str, size: float, fix: str) -> None:
    """Refuse, before allocating, anything above half of the memory that may be used."""
    if not can_hold(size):
        raise ValueError(
            f"{what} would need {size / 2**30:,.1f} GiB of memory, and the limit is "
            f"{memory() / 2**31:,.1f} GiB (half of what this process may use); {fix}"
        )
