"""Stable descriptions of users' objects, so that stored results notice when one has changed."""

import functools
import hashlib
import inspect
import math
import re
import tokenize
import types
from collections.abc import Mapping
from typing import Any

import numpy as np

_MAX_NESTING = 8
_PLAIN_GLOBALS = (bool, int, float, str, tuple, types.FunctionType)


def digest(*parts: Any) -> str:
    """A short hash of these texts, bytes or contiguous arrays."""
    total = hashlib.sha256()
    for part in parts:
        total.update(part.encode() if isinstance(part, str) else part)
    return total.hexdigest()[:12]


def describe(value: Any, nesting: int = 0) -> Any:
    """A JSON value that is the same in another process. Stored sweeps hold it, so it is fixed."""
    if isinstance(value, (np.ndarray, np.generic)):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, (bool, int, float, str)):
        return value
    if nesting > _MAX_NESTING:
        return "..."
    inner = functools.partial(describe, nesting=nesting + 1)
    if isinstance(value, Mapping):
        return {str(key): inner(value[key]) for key in sorted(value, key=str)}
    if isinstance(value, (set, frozenset)):
        return sorted(map(inner, value), key=str)
    if isinstance(value, (list, tuple)):
        return [inner(item) for item in value]
    if isinstance(value, functools.partial):
        return inner([value.func, value.args, value.keywords])
    if isinstance(value, types.CodeType):
        return inner([value.co_code.hex(), value.co_consts, value.co_names])
    if isinstance(value, types.FunctionType):
        return f"{value.__name__}#{digest(str(inner(_ingredients(value))))}"
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _ingredients(function: types.FunctionType) -> list[Any]:
    """A function's code, and the constants that it reads from outside itself."""
    try:
        # A lambda's source line holds its neighbours too, so its bytecode is the better witness.
        code = function.__code__ if function.__name__ == "<lambda>" else inspect.getsource(function)
    except (OSError, tokenize.TokenError):  # It has no file, or that has been edited since.
        code = function.__code__
    captured = inspect.getclosurevars(function)
    constants = {
        name: value for name, value in captured.globals.items() if isinstance(value, _PLAIN_GLOBALS)
    }
    return [code, function.__defaults__, function.__kwdefaults__, captured.nonlocals, constants]
