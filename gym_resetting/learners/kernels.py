"""What the compiled engines share: random streams, a protocol's clock, and checkpoints.

A stream is SplitMix64. Its state is one integer, which a hot loop keeps in a register.
"""

import ctypes
import dataclasses
import math
import random
from typing import Any, NamedTuple, cast

import numba
import numpy as np

from gym_resetting._jit import c_function, call_address, helper, jit
from gym_resetting.learners.curves import Curves, Schedule
from gym_resetting.learners.evaluation import NO_TARGET, Target
from gym_resetting.protocols import Progress, Protocol, Uses
from gym_resetting.protocols.clock import NEVER, is_ours

# A replicate's streams. Numba would compile a function anew for each plain `int` that it is given.
TRAINING, EVALUATION, PROTOCOL = np.arange(3)
STRIDE = np.uint64(0x9E3779B97F4A7C15)
HALF = np.uint64(32)
LOW_HALF = np.uint64(2**32 - 1)

_PROGRESS = np.dtype(
    [(f.name, np.float64 if f.type is float else np.int64) for f in dataclasses.fields(Progress)],
    align=True,
)
_WITHOUT_DRAW = numba.float64(numba.float64[::1], numba.from_dtype(_PROGRESS))
_WITH_DRAW = numba.float64(*_WITHOUT_DRAW.args, numba.float64)

Generator = tuple[int, int]  # One of NumPy's, by its `addresses`.
# An evaluation's mean steps, mean return and number of successes. All are NaN if it gave up.
Result = tuple[float, float, float]
# One replicate of `Curves`, in a form that compiled code can write.
Row: Any = cast(Any, NamedTuple)("Row", Curves.__annotations__.items())


@helper()
def scramble(state: np.uint64) -> np.uint64:
    """The 64 random bits of a state. The next state is `state + STRIDE`."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@helper()
def below(bits: np.uint64, count: int) -> np.uint64:
    """An integer in `range(count)`, from the upper half of 64 random bits."""
    return ((bits >> HALF) * np.uint64(count)) >> HALF


@helper()
def fraction(bits: np.uint64) -> float:
    """A number in [0, 1), from 64 random bits."""
    return float(bits >> np.uint64(11)) * 2.0**-53


@helper()
def uniform(streams: np.ndarray, which: int) -> float:
    """The next number of one stream, in [0, 1)."""
    streams[which] += STRIDE
    return fraction(scramble(streams[which]))


def addresses(rng: np.random.Generator) -> Generator:
    """NumPy's C function for `rng.random()`, and its argument. Keep `rng` while they are used."""
    interface = rng.bit_generator.ctypes
    return ctypes.cast(interface.next_double, ctypes.c_void_p).value or 0, interface.state_address


@helper()
def random_from(generator: Generator) -> float:
    return call_address(generator[0], (generator[1],))


class Clock(NamedTuple):
    """One replicate's run of a protocol: the compiled counterpart of `protocols.clock.Clock`."""

    progress: np.ndarray  # One record, which compiled code uses as Python uses a `Progress`.
    streams: np.ndarray
    tracks_front: bool
    parameters: np.ndarray
    target_parameters: np.ndarray
    targets: np.ndarray  # The states that `target` indexes, if they are numbered.
    wait: int  # The addresses of C functions, so that one compiled engine serves every protocol.
    chance: int
    target: int
    generator: Generator = 0, 0  # A reset wrapper's, which then stands in for the stream.


class Compiled:
    """A protocol's rule as machine code.

    Numba freezes the globals that a function reads. So a user's rule is compiled afresh for each
    of these, and only our own are kept.
    """

    def __init__(self, protocol: Protocol) -> None:
        self.targets, self._tracks_front = protocol.targets, Uses.VALUES in protocol.uses
        self._rule = rule = protocol.rule()
        parts = (rule.wait, _WITH_DRAW), (rule.chance, _WITHOUT_DRAW), (rule.target, _WITH_DRAW)
        self._code = [c_function(part, signature, is_ours(part)) for part, signature in parts]

    def new_clock(self, seed: int) -> Clock:
        """Start a replicate's run. Call it in the thread that will run the replicate."""
        rule = self._rule
        if not all(map(is_ours, (rule.wait, rule.chance, rule.target))):
            _seed_numba(
                np.random.SeedSequence(seed, spawn_key=(int(PROTOCOL),)).generate_state(1)[0]
            )
        return Clock(
            np.array([dataclasses.astuple(Progress())], _PROGRESS),
            np.random.SeedSequence(seed).generate_state(3, np.uint64),
            self._tracks_front,
            np.array(rule.parameters, float),
            np.array(rule.target_parameters, float),
            np.array([state for state in self.targets if isinstance(state, int)], np.int64),
            *(function.address for function in self._code),
        )


def try_to_compile(protocol: Protocol | None) -> Compiled | None:
    """The compiled protocol, or None if Numba cannot compile it."""
    try:
        return None if protocol is None else Compiled(protocol)
    except (numba.core.errors.NumbaError, TypeError, AttributeError):
        return None


@jit()
def _seed_numba(seed: int) -> None:
    """Seed the `np.random` and `random` that compiled code has of its own, in each thread."""
    np.random.seed(seed)  # noqa: NPY002
    random.seed(seed)


@helper()
def _draw(clock: Clock) -> float:
    return random_from(clock.generator) if clock.generator[0] else uniform(clock.streams, PROTOCOL)


@helper()
def next_alarm(clock: Clock) -> int:
    """The step of the protocol's next say."""
    progress, draw = clock.progress[0], _draw(clock)
    steps = call_address(clock.wait, (clock.parameters, progress, draw))
    return progress.step + max(1, math.ceil(steps)) if steps < NEVER else NEVER


@helper()
def wants_reset(clock: Clock) -> bool:
    return _draw(clock) < call_address(clock.chance, (clock.parameters, clock.progress[0]))


@helper()
def draw_target(clock: Clock) -> int:
    """The index of the state to restart in, or -1 for the env's start."""
    draw = _draw(clock)
    return int(call_address(clock.target, (clock.target_parameters, clock.progress[0], draw)))


@helper()
def start_segment(progress: Any, new_episode: bool) -> None:
    progress.age = 0
    progress.episode_resets = 0 if new_episode else progress.episode_resets + 1
    if new_episode:
        progress.episode_steps = 0
    else:
        progress.stalled_resets += 1


@helper()
def advance(progress: Any, steps: int, reached_goal: bool) -> None:
    progress.step += steps
    progress.episode_steps += steps
    progress.age += steps
    if reached_goal:
        progress.goals, progress.goal_step = progress.goals + 1, progress.step
        progress.goal_age += (progress.age - progress.goal_age) / progress.goals


class Checkpoints(NamedTuple):
    """When and how to evaluate. A quick run ends at the first result within the three bounds."""

    every: int
    rollouts: int
    horizon: int
    records_return: bool
    quick: bool
    most_failures: int
    most_steps: float
    least_return: float


def checkpoints_for(schedule: Schedule, returns: bool, stop_at: Target | None) -> Checkpoints:
    """The schedule and the target in a form that compiled code can read."""
    target = stop_at or NO_TARGET
    least_return = target.threshold if target.metric == "test_return" else -math.inf
    bounds = np.array([target.most_steps, least_return], np.float32).tolist()  # As in the curves.
    how = schedule.eval_every, schedule.rollouts, schedule.horizon, returns, stop_at is not None
    return Checkpoints(*how, target.most_failures(schedule.rollouts), *bounds)


@helper()
def record(plan: Checkpoints, row: Row, result: Result, progress: Any, resets: int) -> bool:
    """Store the present checkpoint in one replicate's curves, and say whether the run can end."""
    at, (steps, mean_return, successes) = progress.step // plan.every - 1, result
    row.test_steps[at], row.test_return[at] = steps, mean_return
    row.test_success[at] = successes / plan.rollouts
    row.episodes[at], row.resets[at], row.search_steps[at] = progress.goals, resets, 0
    is_met = row.test_steps[at] <= plan.most_steps and not row.test_return[at] < plan.least_return
    return plan.quick and is_met and plan.rollouts - successes <= plan.most_failures
