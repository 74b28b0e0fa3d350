"""Argument checks. Each returns a plain Python value, or raises an error that names the fix."""

import difflib
import importlib
import math
import numbers
from collections.abc import Iterable
from types import ModuleType
from typing import Any

import numpy as np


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
    if type(value) is int and low <= value <= high:  # Far quicker.
        return value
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


def optional_module(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{module} is missing. It comes with the [{extra}] extra of gym-resetting: "
            f'in a clone of the project, run pip install ".[{extra}]"'
        ) from error
