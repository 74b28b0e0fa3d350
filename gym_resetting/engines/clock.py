"""Running any protocol inside compiled code. `protocols/clock.py` is the plain counterpart."""

import dataclasses
import functools
import inspect
import math
import threading
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from gym_resetting._jit import jit
from gym_resetting.engines.streams import PROTOCOL, uniform
from gym_resetting.protocols import Progress, Protocol
from gym_resetting.protocols.clock import NEVER

_PROGRESS = np.dtype(
    [(f.name, np.float64 if f.type is float else np.int64) for f in dataclasses.fields(Progress)],
    align=True,
)
_ARGUMENTS = (numba.float64[::1], numba.from_dtype(_PROGRESS))
_COMPILING = threading.Lock()
_HELPERS: set[Callable[..., Any]] = set()


def new_progress() -> np.ndarray:
    """A one-record array, whose record compiled code uses just as Python uses a `Progress`."""
    return np.array([dataclasses.astuple(Progress())], _PROGRESS)


def compiled_rule(protocol: Protocol) -> tuple[Any, ...]:
    """The rule, with function pointers. So one compiled engine serves every protocol."""
    rule = protocol.rule()
    with _COMPILING:
        return (
            _pointer(rule.wait, numba.float64(*_ARGUMENTS, numba.float64)),
            _pointer(rule.chance, numba.float64(*_ARGUMENTS)),
            _pointer(rule.target, numba.int64(*_ARGUMENTS, numba.float64)),
            np.array(rule.parameters, dtype=float),
            np.array(rule.target_parameters, dtype=float),
        )


def can_compile(protocol: Protocol | None) -> bool:
    try:
        return protocol is not None and bool(compiled_rule(protocol))
    except (numba.core.errors.NumbaError, TypeError):
        return False


def _register_helpers(function: Callable[..., Any]) -> None:
    """Let a rule call plain functions of its module, which itself need not import Numba."""
    for helper in inspect.getclosurevars(function).globals.values():
        if inspect.isfunction(helper) and helper not in _HELPERS:
            _HELPERS.add(helper)
            _register_helpers(helper)
            register_jitable(helper)


@functools.cache
def _pointer(function: Callable[..., Any], signature: Any) -> Any:
    _register_helpers(function)
    # Only our own rules are cached on disk: Numba would miss a change in a user's globals.
    if function.__module__.startswith("gym_resetting."):
        try:
            return numba.cfunc(signature, cache=True, error_model="numpy")(function)
        except RuntimeError:  # No writable cache.
            pass
    return numba.cfunc(signature, error_model="numpy")(function)


@jit()
def next_alarm(wait: Any, parameters: np.ndarray, progress: Any, streams: np.ndarray) -> int:
    steps = wait(parameters, progress, uniform(streams, PROTOCOL))
    return progress.step + max(1, math.ceil(steps)) if steps < NEVER else NEVER


@jit()
def start_segment(progress: Any, new_episode: bool) -> None:
    progress.age = 0
    progress.episode_resets = 0 if new_episode else progress.episode_resets + 1
    if new_episode:
        progress.episode_steps = 0
    else:
        progress.stalled_resets += 1


@jit()
def advance(progress: Any, steps: int, reached_goal: bool) -> None:
    progress.step += steps
    progress.episode_steps += steps
    progress.age += steps
    if reached_goal:
        progress.goals, progress.goal_step = progress.goals + 1, progress.step
        progress.goal_age += (progress.age - progress.goal_age) / progress.goals
