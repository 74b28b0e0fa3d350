"""A schedule, a target and a replicate's curves, in forms that compiled code can take."""

from typing import NamedTuple

import numpy as np

from gym_resetting._jit import jit
from gym_resetting.learners.curves import Curves, Schedule
from gym_resetting.learners.target import Target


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
