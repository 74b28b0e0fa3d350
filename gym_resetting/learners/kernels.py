"""What the compiled engines share: random streams, a protocol's clock, and evaluation.

Its state is one integer, which a hot loop keeps in a register.
"""

import dataclasses
import functools
import inspect
import math
import random
import threading
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from gym_resetting import _progress
from gym_resetting._jit import c_function, jit
from gym_resetting.learners.curves import Curves, Schedule
from gym_resetting.learners.evaluation import Target
from gym_resetting.protocols import Progress, Protocol, Uses
from gym_resetting.protocols.clock import NEVER, is_ours

TRAINING, EVALUATION, PROTOCOL = range(3)
STRIDE = np.uint64(0x9E3779B97F4A7C15)
HALF = np.uint64(32)
LOW_HALF = np.uint64(2**32 - 1)


def streams_for(seed: int) -> np.ndarray:
    """The states of a replicate's three streams. They depend on its seed alone."""
    return np.random.SeedSequence(seed).generate_state(3, np.uint64)


@jit(inline="always")
def scramble(state: np.uint64) -> np.uint64:
    """The 64 random bits of a state. The next state is `state + STRIDE`."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@jit(inline="always")
def below(half: np.uint64, count: int) -> np.uint64:
    """An integer in `range(count)` from 32 random bits."""
    return (half * np.uint64(count)) >> HALF


@jit(_nrt=False)
def uniform(streams: np.ndarray, which: int) -> float:
    streams[which] += STRIDE
    return float(scramble(streams[which]) >> np.uint64(11)) * 2.0**-53


_PROGRESS = np.dtype(
    [(f.name, np.float64 if f.type is float else np.int64) for f in dataclasses.fields(Progress)],
    align=True,
)
_ARGUMENTS = (numba.float64[::1], numba.from_dtype(_PROGRESS))
_COMPILING = threading.Lock()


class CompiledRule(NamedTuple):
    """A `Rule` as addresses of C functions, so that one compiled engine serves every protocol."""

    wait: int
    chance: int
    target: int
    parameters: np.ndarray
    target_parameters: np.ndarray


class Run(NamedTuple):
    """What one replicate carries besides its learner."""

    progress: np.ndarray  # One record, which compiled code uses as Python uses a `Progress`.
    streams: np.ndarray
    meter: np.ndarray


def new_run(seed: int, protocol: "Compiled") -> Run:
    """Call it in the thread that will run the replicate."""
    if protocol.may_draw:
        _seed_numba(np.random.SeedSequence(seed, spawn_key=(PROTOCOL,)).generate_state(1)[0])
    progress = np.array([dataclasses.astuple(Progress())], _PROGRESS)
    return Run(progress, streams_for(seed), _progress.meter())


@jit()
def _seed_numba(seed: int) -> None:
    """Compiled code has an `np.random` and a `random` of its own, in each thread."""
    np.random.seed(seed)  # noqa: NPY002
    random.seed(seed)


class Compiled:
    """A protocol's rule, and the machine code that its addresses point into.

    Numba freezes the globals that a function reads. So a user's rule is compiled afresh for each
    of these, and only our own are kept.
    """

    def __init__(self, protocol: Protocol) -> None:
        rule = protocol.rule()
        self.targets, self.tracks_front = protocol.targets, Uses.VALUES in protocol.uses
        self.may_draw = not all(map(is_ours, rule[:3]))
        with _COMPILING:
            self._functions = [
                _pointer(rule.wait, numba.float64(*_ARGUMENTS, numba.float64)),
                _pointer(rule.chance, numba.float64(*_ARGUMENTS)),
                _pointer(rule.target, numba.int64(*_ARGUMENTS, numba.float64)),
            ]
        wait, chance, target = (function.address for function in self._functions)
        self.rule = CompiledRule(
            wait,
            chance,
            target,
            np.array(rule.parameters, dtype=float),
            np.array(rule.target_parameters, dtype=float),
        )


def try_to_compile(protocol: Protocol | None) -> Compiled | None:
    try:
        return None if protocol is None else Compiled(protocol)
    except (numba.core.errors.NumbaError, TypeError, AttributeError):
        return None


def _pointer(function: Callable[..., Any], signature: Any) -> Any:
    if is_ours(function):
        return _own_pointer(function, signature)
    return c_function(_with_compiled_helpers(function, {}), signature, cached=False)


@functools.cache
def _own_pointer(function: Callable[..., Any], signature: Any) -> Any:
    return c_function(_with_compiled_helpers(function, {}), signature, cached=True)


def _with_compiled_helpers(function: Any, done: dict[Any, Any]) -> Any:
    """A copy that calls compiled copies of the plain functions that the original calls."""
    if not inspect.isfunction(function):
        raise TypeError("only a plain function can be compiled")
    namespace = dict(function.__globals__)
    parts = (function.__name__, function.__defaults__, function.__closure__)
    duplicate = types.FunctionType(function.__code__, namespace, *parts)
    duplicate.__module__, duplicate.__qualname__ = function.__module__, function.__qualname__
    done[function] = numba.njit(error_model="numpy")(duplicate)
    for name in function.__code__.co_names:
        helper = namespace.get(name)
        if inspect.isfunction(helper) and not helper.__module__.startswith(("numpy", "numba")):
            if helper not in done:
                _with_compiled_helpers(helper, done)
            namespace[name] = done[helper]
    return duplicate


def _caller(result: Any) -> Any:
    """`call(address, *arguments)` in compiled code, for a C function that returns `result`."""

    def call(context: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kinds = [context.get_value_type(kind) for kind in arguments]
            function = ir.FunctionType(context.get_value_type(result), kinds)
            pointer = builder.inttoptr(values[0], function.as_pointer())
            return builder.call(pointer, cgutils.unpack_tuple(builder, values[1]))

        return result(address, arguments), generate

    return intrinsic(call)


_call_for_float, _call_for_int = _caller(numba.float64), _caller(numba.int64)


@jit(_nrt=False)
def next_alarm(rule: CompiledRule, run: Run) -> int:
    progress, draw = run.progress[0], uniform(run.streams, PROTOCOL)
    steps = _call_for_float(rule.wait, (rule.parameters, progress, draw))
    return progress.step + max(1, math.ceil(steps)) if steps < NEVER else NEVER


@jit(_nrt=False)
def wants_reset(rule: CompiledRule, run: Run) -> bool:
    draw = uniform(run.streams, PROTOCOL)
    return draw < _call_for_float(rule.chance, (rule.parameters, run.progress[0]))


@jit(_nrt=False)
def draw_target(rule: CompiledRule, run: Run) -> int:
    draw = uniform(run.streams, PROTOCOL)
    return _call_for_int(rule.target, (rule.target_parameters, run.progress[0], draw))


@jit(_nrt=False)
def start_segment(progress: Any, new_episode: bool) -> None:
    progress.age = 0
    progress.episode_resets = 0 if new_episode else progress.episode_resets + 1
    if new_episode:
        progress.episode_steps = 0
    else:
        progress.stalled_resets += 1


@jit(_nrt=False)
def advance(progress: Any, steps: int, reached_goal: bool) -> None:
    progress.step += steps
    progress.episode_steps += steps
    progress.age += steps
    if reached_goal:
        progress.goals, progress.goal_step = progress.goals + 1, progress.step
        progress.goal_age += (progress.age - progress.goal_age) / progress.goals


class Tests(NamedTuple):
    """A test passes if it is within all three bounds. Only a quick run looks at them."""

    every: int
    rollouts: int
    horizon: int
    records_return: bool
    quick: bool
    most_mean_steps: np.float32
    least_return: np.float32
    most_failures: int


class Row(NamedTuple):
    """One replicate of `Curves`."""

    test_steps: np.ndarray
    test_return: np.ndarray
    episodes: np.ndarray
    front: np.ndarray
    test_success: np.ndarray
    resets: np.ndarray
    search_steps: np.ndarray


def planned_tests(schedule: Schedule, records_return: bool, stop_at: Target | None) -> Tests:
    bounds = {"test_steps": np.inf, "test_return": -np.inf}
    if stop_at is not None:
        bounds[stop_at.metric] = stop_at.threshold
    return Tests(
        schedule.eval_every,
        schedule.rollouts,
        schedule.horizon,
        records_return,
        stop_at is not None,
        np.float32(bounds["test_steps"]),
        np.float32(bounds["test_return"]),
        stop_at.most_failures(schedule.rollouts) if stop_at else schedule.rollouts,
    )


def row_of(curves: Curves, replicate: int) -> Row:
    return Row(**{name: array[replicate] for name, array in curves.arrays().items()})


@jit(_nrt=False)
def record(
    tests: Tests, row: Row, at: int, result: tuple[float, float, float], goals: int, resets: int
) -> bool:
    """Store a checkpoint's mean steps, mean return and successes. Says whether the run can end."""
    steps, mean_return, successes = result
    row.test_steps[at], row.test_return[at] = steps, mean_return
    row.test_success[at] = successes / tests.rollouts
    row.episodes[at], row.resets[at], row.search_steps[at] = goals, resets, 0
    return (
        tests.quick
        and row.test_steps[at] <= tests.most_mean_steps
        and not row.test_return[at] < tests.least_return
        and tests.rollouts - successes <= tests.most_failures
    )
