"""The search under reset rates that are constant in time, by sparse linear solves."""

import functools
import math
from collections.abc import Callable

import numpy as np

from gym_resetting.analysis.chain import Walker
from gym_resetting.analysis.propagation import ALIVE
from gym_resetting.analysis.renewal import RenewalProcess
from gym_resetting.analysis.solvers import certified_totals
from gym_resetting.analysis.waits import Waits


class SteadyRate(RenewalProcess):
    """One rate, or one for each state. Under a time limit it is summed like any other law."""

    def __init__(
        self,
        walker: Walker,
        rates: float | np.ndarray,
        restart: np.ndarray | None = None,
        cost: int = 0,
        origin: np.ndarray | None = None,
    ) -> None:
        rates = np.broadcast_to(rates, walker.goal.shape).astype(float)
        self._plain, self.unreset = walker, walker.resetting(rates) if rates.any() else walker
        # At one rate, the law in time builds on the reset-free walk, which all rates share.
        walker, kept = (self.unreset, 1.0) if np.ptp(rates) else (walker, 1 - rates[0])
        waits = Waits.all_like(lambda steps: kept**steps)
        super().__init__(walker, waits, restart if rates.any() else None, cost)
        self.origin = self.start if origin is None else origin
        self.durations = 1 + cost * self.unreset.reset  # Of the next move, by state.

    @functools.cached_property
    def means(self) -> np.ndarray:
        """The mean search from each state that the walker can reach."""
        return self._totals(self.durations)

    def _mean(self) -> float:
        return super()._mean() if self.limit else float(average(self.means, self.origin))

    def mean_age(self) -> float:
        if self.limit:
            return super().mean_age()
        # To sum the time before each step is to sum the time after each.
        after_reset = average(self.means, self.restart) + (self.cost - 1) / 2
        later = self.means - 1 + _times(self.cost * self.unreset.reset, after_reset)
        return float(average(self._totals(later.clip(0) / self.mean), self.origin))

    def visits(self) -> np.ndarray:
        if self.limit:
            return super().visits()
        if (quick := self.certified(self.origin, transposed=True)) is not None:
            return quick.clip(0)
        leak = 1e-150 if math.isinf(self.mean) else 0.0  # It ends the walks that nothing else does.
        solve, origins = self._solver(leak), (self.origin, self.start, self.restart)
        visits = np.array([solve(origin, True) for origin in origins])
        endings = visits @ (self.unreset.chances[:ALIVE].T + np.array([leak, 0, 0]))
        counts = [_over_segments(*np.column_stack([kind, endings])) for kind in np.eye(3)]
        return _times(np.array(counts)[:, None], visits).sum(axis=0)

    def certified(self, gains: np.ndarray, transposed: bool = False) -> np.ndarray | None:
        """The quick solve, if it is accurate."""
        walker, reached = self.unreset, np.isfinite(self.distances)
        jumps = [(walker.failure, self.start), (walker.reset, self.restart)]
        return certified_totals(walker.onward, jumps, reached, walker.factors, gains, transposed)

    def segments(self, gains: np.ndarray) -> np.ndarray:
        """From each state, a segment's total of `gains` and its chance of each ending."""
        solve = self._solver(0.0)
        return np.array([solve(each) for each in (gains, *self.unreset.chances[:ALIVE])])

    def _solver(self, leak: float) -> Callable[..., np.ndarray]:
        leaving = self.unreset.chances[:ALIVE].sum(axis=0) + leak
        return self._plain.elimination.solver(self.unreset.onward, leaving)

    def _totals(self, gains: np.ndarray) -> np.ndarray:
        """From each state, the mean total of `gains` up to the goal."""
        if (quick := self.certified(gains)) is not None:
            return quick
        now = self.segments(gains)
        return _over_segments(now, average(now, self.start), average(now, self.restart))


def average(by_state: np.ndarray, distribution: np.ndarray) -> np.ndarray:
    """It ignores what is infinite in the states that have no chance."""
    return by_state[..., distribution > 0] @ distribution[distribution > 0]


def _times(chance: np.ndarray, amount: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.where(chance > 0, chance * amount, 0.0)


def _over_segments(now: np.ndarray, first: np.ndarray, later: np.ndarray) -> np.ndarray:
    """A search's total from the segment `now`, if failures lead to `first` and resets to `later`.

    Each is given as its own total, and its chances to end by a goal, a failure and a reset.
    """

    def through_resets(segment: np.ndarray) -> list[np.ndarray]:
        ends = later[1] + later[2]
        return [segment[row] + _times(segment[3], later[row] / ends) for row in range(3)]

    with np.errstate(all="ignore"):
        (total, _, failure), (again, won, _) = through_resets(now), through_resets(first)
        total = total + _times(failure, again / won)
    return np.where(np.isnan(total), math.inf, total)  # Zero over zero is an episode with no end.
