"""The part of `find_route` that looks for the best return of one level."""

import contextlib
import statistics

import numpy as np

from gym_resetting.routes.trajectory import State, Trajectory
from gym_resetting.search.driver import Driver
from gym_resetting.search.record import Record
from gym_resetting.search.scheduler import LevelSearch
from gym_resetting.search.verifying import replays_needed
from gym_resetting.snapshots.restorers import CannotRestore
from gym_resetting.spaces.randomness import random_actions
from gym_resetting.stack.patching import overridden

_PATIENCE = 20_000  # Steps without a higher return, or as many as that took.
_RANDOM_EPISODES = 3
_SPARED = 1 / 20  # Each of those, and the shortening, may take this share of the budget.


def random_record(
    simulator: Driver, start: State, budget: float, rng: np.random.Generator
) -> Record:
    """A record that has seen some random episodes, which show what is lost after a peak."""
    record, losses = Record(), []
    actions = random_actions(simulator.action_space, rng)
    with overridden(simulator, record=record):
        for _ in range(_RANDOM_EPISODES):
            simulator.restore(start)
            while simulator.depth < _SPARED * budget:
                action = simulator.nearest_allowed(next(actions), rng)
                if action is None or simulator.step(action).ended:
                    break
            losses.append(simulator.pay.peak - simulator.pay.total)
    record.late_loss = statistics.fmean(losses)
    return record


def best_way(
    simulator: Driver, search: LevelSearch, budget: float, meter: np.ndarray
) -> Trajectory | None:
    """Search until the return stops rising, and leave enough of the budget for what follows."""
    record = search.record
    assert record is not None
    with contextlib.suppress(CannotRestore):
        while not search.is_over:
            meter[0] = simulator.steps / budget
            if _has_paid(record) and record.score is not None:
                reserve = (replays_needed(simulator) + 2) * (
                    record.score.pay.steps + search.longest_advance
                )
                has_stalled = simulator.steps - record.risen_at > max(_PATIENCE, record.risen_at)
                if has_stalled or simulator.steps + reserve > (1 - _SPARED) * budget:
                    break
            search.advance()
    return record.way() if _has_paid(record) else None


def _has_paid(record: Record) -> bool:
    return record.score is not None and bool(record.score.pay.total or record.score.pay.highest)
