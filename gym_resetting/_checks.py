"""Checks of arguments and of memory. Each returns a plain value, or an error names the fix."""

import contextlib
import difflib
import importlib
import math
import numbers
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

_ASSUMED_MEMORY = 16 * 2**30  # Where the system does not say.
_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def memory() -> int:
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


def _is_real(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def real(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    if not (_is_real(value) and low <= value <= high and math.isfinite(value)):
        bounds = f" in [{low:g}, {high:g}]" if math.isfinite(low) else ""
        raise ValueError(f"{name} must be a finite number{bounds}, got {value!r}")
    return float(value) + 0.0  # Adding zero turns -0.0 into 0.0.


def probability(name: str, value: Any) -> float:
    return real(name, value, 0, 1)


def positive(name: str, value: Any, high: float = math.inf) -> float:
    if real(name, value, 0, high) == 0:
        raise ValueError(f"{name} must be above 0, got {value!r}")
    return float(value)


def integer(name: str, value: Any, low: int = 1, high: int = 2**53) -> int:
    if not (_is_real(value) and low <= value <= high and value == int(value)):
        huge = _is_real(value) and value > high
        bounds = f"of at least {low}" if high == 2**53 and not huge else f"from {low} to {high}"
        raise ValueError(f"{name} must be a whole number {bounds}, got {value!r}")
    return int(value)


def widths(value: Any) -> list[int]:
    if not isinstance(value, (list, tuple)):
        raise ValueError(
            f"net_arch must list the hidden layers' widths, as in 256,256; got {value!r}"
        )
    return [integer("each width in net_arch", width, 1, 8192) for width in value]


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise ValueError(
            f"unknown {name} {value!r}.{suggestion(str(value), options)} "
            f"Choose from: {', '.join(options)}"
        )
    return value


def suggestion(word: str, options: Iterable[str]) -> str:
    by_lower_case = {option.lower(): option for option in options}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.5)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def action_index(action: Any, count: int) -> int:
    if isinstance(action, np.ndarray) and action.ndim == 0:
        action = action.item()
    if isinstance(action, (int, np.integer)) and 0 <= action < count:
        return int(action)
    raise ValueError(f"action must be an integer from 0 to {count - 1}, got {action!r}")


def fits_in_memory(what: str, size: float, fix: str) -> None:
    """Refuse, before allocating, anything above half of the memory that may be used."""
    limit = memory() / 2
    if size > limit:
        raise ValueError(
            f"{what} would need {size / 2**30:,.1f} GiB of memory, and the limit is "
            f"{limit / 2**30:,.1f} GiB (half of what this process may use); {fix}"
        )


def optional_module(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{module} is missing. It comes with the [{extra}] extra of gym-resetting: "
            f'in a clone of the project, run pip install ".[{extra}]"'
        ) from error
