"""The search under a rate that changes over the run, and then stays fixed."""

import functools
import math
from typing import NamedTuple

import numpy as np

from gym_resetting import _memory
from gym_resetting.analysis.chain import Walker
from gym_resetting.analysis.propagation import ALIVE, GOAL, Propagation
from gym_resetting.analysis.renewal import RenewalProcess
from gym_resetting.analysis.segments import MAX_STEPS, SPENT
from gym_resetting.analysis.series import convolve, padded
from gym_resetting.analysis.steady import SteadyRate
from gym_resetting.analysis.waits import NotExactError, Waits
from gym_resetting.protocols import Protocol

_MOST_WORK = 5e9  # Entries of mass times moves, where resets have to be counted.


class _Early(NamedTuple):
    """The part of the search that the changes of rate touch."""

    law: np.ndarray  # By step, the chance of a goal, and to be still in this part.
    visits: np.ndarray
    later: list[tuple[SteadyRate, np.ndarray]]  # What follows, and its chance to begin by step.


class ScheduledRate(RenewalProcess):
    """Its episodes are not alike, so it is followed step by step until they are."""

    def __init__(
        self, walker: Walker, protocol: Protocol, restart: np.ndarray | None, cost: int
    ) -> None:
        super().__init__(walker, Waits.all_like(np.ones_like), restart, cost)
        self._protocol, self._changes_until = protocol, int(protocol.steady_from)
        final_rate = self._rate(self._changes_until)
        self._steady = functools.partial(SteadyRate, walker, final_rate, restart, cost)

    def _mean(self) -> float:
        law, _, later = self._early
        return float(law[1].sum() + sum(begins.sum() * then.mean for then, begins in later))

    def mean_age(self) -> float:
        law, _, later = self._early
        age = law[1] @ np.arange(law.shape[1]) / self.mean
        for then, begins in later:
            age += then.mean / self.mean * begins @ (np.arange(len(begins)) + then.mean_age())
        return float(age)

    def law(self, steps: int, origin: np.ndarray | None = None) -> np.ndarray:
        law = padded(self._early.law, steps + 1)
        for then, begins in self._early.later:
            if (first := np.flatnonzero(begins)[0]) <= steps:
                law[:, first:] += convolve(
                    begins[first:], then.law(steps - first), steps + 1 - first
                )
        return law

    def visits(self) -> np.ndarray:
        _, visits, later = self._early
        return sum((begins.sum() * then.visits() for then, begins in later), visits)

    def _rate(self, move: int) -> float:
        if move > MAX_STEPS + (self.limit or 0) and move < self._changes_until:
            raise ValueError(f"the schedule changes for over {MAX_STEPS:,} steps; pass samples=")
        return float(np.asarray(self._protocol.rates(move)))

    @functools.cached_property
    def _early(self) -> _Early:
        if self.limit or self.cost:
            return self._by_age_and_resets()
        run = Propagation(self.walker, self.start, self.restart, self.start)
        while run.steps < self._changes_until and run.law[ALIVE, -1] > SPENT:
            moves = range(run.steps + 1, min(self._changes_until, 2 * run.steps + 1024) + 1)
            run.advance(np.array([*map(self._rate, moves)]), np.ones(len(moves)))
        law = run.law[[GOAL, ALIVE]]
        law[1, -1] = 0.0
        return _Early(law, run.visits, self._going_on(run.mass[:, None], run.steps))

    def _going_on(self, mass: np.ndarray, moves: int) -> list[tuple[SteadyRate, np.ndarray]]:
        """The searches from a mass by state and number of resets, after so many moves."""
        totals = mass.sum(axis=0)
        return [
            (self._steady(mass[:, k] / totals[k]), np.pad(totals[[k]], (moves + k * self.cost, 0)))
            for k in np.flatnonzero(totals > SPENT * totals.sum()).tolist()
        ]

    def _most_resets(self) -> int:
        """A number that is all but never reached while the rate changes."""
        moves = self._changes_until + (self.limit or 0)
        mean = sum(map(self._rate, range(1, moves + 1))) if moves < MAX_STEPS else moves
        most = min(moves + 1, math.ceil(mean + 9 * math.sqrt(mean) + 20))
        work = len(self.start) * (self.limit or 1) * most * moves
        if work > _MOST_WORK or most * self.cost > MAX_STEPS:
            raise NotExactError
        return most

    def _by_age_and_resets(self) -> _Early:
        """Follow the mass by state, by the episode's age and by the resets that were paid for.

        Under a time limit, that goes on until all episodes begin at the final rate.
        """
        walker, limit, n = self.walker, self.limit, len(self.start)
        shape = n, limit or 1, self._most_resets() if self.cost else 1
        _memory.fits_in_memory("this schedule", 24.0 * math.prod(shape), "pass samples=")
        mass, visits, table = np.zeros(shape), np.zeros(n), [np.zeros((4, shape[2]))]
        mass[:, 0, 0], table[0][1, 0] = self.start, 1.0
        while table[-1][1].sum() > SPENT and (limit or len(table) <= self._changes_until):
            rate, by_resets = self._rate(len(table)), mass.sum(axis=1)
            visits += by_resets.sum(axis=1)
            won, failed = walker.goal @ by_resets, walker.failure @ by_resets
            mass = (walker.onward.T @ mass.reshape(n, -1)).reshape(shape)
            if limit:
                failed, mass[:, -1] = failed + mass[:, -1].sum(axis=0), 0.0
                mass = np.roll(mass, 1, axis=1)
            reset = rate * mass.sum(axis=0)
            mass = (1 - rate) * mass + np.multiply.outer(self.restart, np.roll(reset, 1, axis=1))
            is_early = not limit or len(table) < self._changes_until
            mass[:, 0] += np.outer(self.start, failed * is_early)
            table.append(np.array([won, mass.sum((0, 1)), reset.sum(0), failed * (not is_early)]))
        table[-1][1] = 0.0
        times = np.add.outer(np.arange(len(table)), self.cost * np.arange(shape[2])).ravel()
        won, alive, reset, failed = (
            np.bincount(times, x.ravel()) for x in np.swapaxes(table, 0, 1)
        )
        later = [(self._steady(), failed)] if failed.any() else []
        later += [] if limit else self._going_on(mass[:, 0], len(table) - 1)
        return _Early(np.array([won, alive + self.paying(reset)]), visits, later)
