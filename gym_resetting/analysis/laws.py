"""What `first_passage` returns: the law of the passage time, exact or sampled."""

import collections
import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gym_resetting.analysis.intervals import mean_interval
from gym_resetting.analysis.renewal import RenewalProcess
from gym_resetting.analysis.segments import MAX_STEPS

_ROUNDING = 1e-12  # It must not push a survival of exactly one half over that.


class FirstPassage:
    """The law of the number of steps to the first goal, with the cost of any resets.

    Attributes:
        exact: False if the law was sampled.
        mean: Infinite if the goal may never be reached.
        mean_interval: The low and high end of a 95% interval, which is a point if `exact`.
        std: The standard deviation.
        occupancy: By state, the share of the search's moves that begin there. It is None if the
            env's observations are not numbered.
        goal_probabilities: For each goal state, the chance that the search ends there; likewise.
    """

    exact: bool
    mean: float
    mean_interval: tuple[float, float]
    std: float
    occupancy: np.ndarray | None
    goal_probabilities: dict[int, float] | None

    @property
    def cv(self) -> float:
        """The coefficient of variation, `std / mean`. Above 1, rare resets shorten the search."""
        return self.std / self.mean

    @property
    def median(self) -> float:
        """The least t with `survival(t) <= 0.5`, or infinity."""
        return self._quantile(0.5)

    def quantile(self, q: ArrayLike) -> Any:
        """The least t by which this share of searches has ended: a number, or an array."""
        shares = np.asarray(q, dtype=float)
        if not ((shares > 0) & (shares < 1)).all():
            raise ValueError(f"q must be a share between 0 and 1, as in 0.9; got {q!r}")
        found = [self._quantile(share) for share in shares.flat]
        return np.reshape(found, shares.shape) if shares.ndim else found[0]

    def survival(self, t: ArrayLike) -> Any:
        """The chance that no goal has been reached after `t` steps: a number, or an array."""
        result = self._law(np.floor(_checked_steps(t)).clip(0))[1]
        return result if result.ndim else float(result)

    def pmf(self, t: ArrayLike) -> Any:
        """The chance that the search takes just `t` steps: a number, or an array."""
        steps = _checked_steps(t)
        result = self._law(np.floor(steps).clip(0))[0] * (steps == np.floor(steps))
        return result if result.ndim else float(result)

    def _law(self, steps: np.ndarray) -> np.ndarray:
        """The chances to end at these steps, and to outlast them."""
        raise NotImplementedError

    def _quantile(self, share: float) -> float:
        raise NotImplementedError

    def __repr__(self) -> str:
        spread = "" if self.exact else " [{:.4g}, {:.4g}]".format(*self.mean_interval)
        return (
            f"FirstPassage(mean={self.mean:.8g}{spread}, median={self.median:.8g}, "
            f"exact={self.exact})"
        )


def _checked_steps(t: ArrayLike) -> np.ndarray:
    if np.isnan(steps := np.asarray(t, dtype=float)).any():
        raise ValueError(f"t must be a number of steps, got {t!r}")
    return steps


class ExactPassage(FirstPassage):
    """Tabulates the law on demand, until it is geometric. The exact mean fixes the rest."""

    exact = True

    def __init__(self, process: RenewalProcess) -> None:
        self._process = process
        self.mean = process.mean
        self.mean_interval = self.mean, self.mean
        self._pmf, self._survival = np.zeros(1), np.ones(1)
        self._complete = math.isinf(process.shortest)

    @functools.cached_property
    def std(self) -> float:  # type: ignore[override]
        return self._process.std()

    @functools.cached_property
    def _visits(self) -> np.ndarray:
        return self._process.visits()

    @property
    def occupancy(self) -> np.ndarray:  # type: ignore[override]
        return self._visits / self._visits.sum()

    @property
    def goal_probabilities(self) -> dict[int, float]:  # type: ignore[override]
        model, chances = self._process.walker.model, self._visits @ self._process.walker.arrivals
        goals = np.unique(model.successor[model.goal & (model.probability > 0)])
        chances /= chances.sum() if math.isfinite(self.mean) else 1
        return dict(zip((goals + model.first_state).tolist(), chances[goals].tolist(), strict=True))

    def _quantile(self, share: float) -> float:
        left = 1 - share + _ROUNDING * min(share, 1 - share)
        while self._survival[-1] > left and not self._complete:
            self._extend()
        if self._survival[-1] <= left:
            return int(np.argmax(self._survival <= left))
        decay = self._decay(self._survival)
        beyond = math.log(self._survival[-1] / (1 - share)) / decay if decay else math.inf
        return len(self._survival) - 1 + math.ceil(beyond) if math.isfinite(beyond) else math.inf

    def _law(self, steps: np.ndarray) -> np.ndarray:
        while len(self._survival) <= steps.max(initial=0) and not self._complete:
            self._extend()
        at = np.minimum(steps, len(self._survival) - 1).astype(int)
        beyond, decay = np.minimum(steps - at, 1e300), self._decay(self._survival)
        survival = self._survival[at] * np.exp(-decay * beyond)
        return np.array([np.where(beyond, survival * math.expm1(decay), self._pmf[at]), survival])

    def _decay(self, survival: np.ndarray) -> float:
        """The rate of the geometric tail which, after `survival`, gives the exact mean."""
        remaining = self.mean - survival[:-1].sum()
        return -math.log1p(-survival[-1] / remaining) if remaining > survival[-1] else 700.0

    def _extend(self) -> None:
        before = self._survival
        steps = min(max(1024, len(before) * (3 if len(before) < 2**18 else 8) // 2), MAX_STEPS)
        self._pmf, table = self._process.law(steps)
        # Rounding in the Fourier transforms must not end a search early, or make the survival rise.
        self._pmf[: int(self._process.shortest)], table[: int(self._process.shortest)] = 0.0, 1.0
        self._survival = table = np.minimum.accumulate(table.clip(0, 1))
        predicted = before[-1] * np.exp(-self._decay(before) * np.arange(steps + 2 - len(before)))
        geometric = np.allclose(table[len(before) - 1 :], predicted, rtol=0, atol=1e-11)
        # With an infinite mean the prediction is flat, as is a search that has yet to get anywhere.
        informative = math.isfinite(self.mean) or table[-1] < 1 - 1e-9
        self._complete = steps == MAX_STEPS or (geometric and informative)


class SampledPassage(FirstPassage):
    """The empirical law of `times`, which is infinite where a walker was stopped at the horizon.

    One such walker makes the mean unknown (NaN), and leaves its interval without an upper end.
    The survival beyond the horizon is then unknown too.
    """

    exact = False

    def __init__(
        self, times: np.ndarray, horizon: int, visits: np.ndarray | None, goals: list[int]
    ) -> None:
        self.unfinished = int(np.isinf(times).sum())
        self._known_until = horizon if self.unfinished else math.inf
        self.times = np.sort(np.where(times > self._known_until, math.inf, times))
        self.mean = math.nan if self.unfinished else float(times.mean())
        self.std = float(times.std(ddof=1)) if len(times) > 1 and not self.unfinished else math.nan
        self._at_least = np.where(np.isinf(times), horizon, times)
        shares = {goal: n / len(times) for goal, n in sorted(collections.Counter(goals).items())}
        self.occupancy = None if visits is None else visits / visits.sum()
        self.goal_probabilities = None if visits is None else shares

    @functools.cached_property
    def mean_interval(self) -> tuple[float, float]:  # type: ignore[override]
        low, high = mean_interval(self._at_least)
        return low, math.inf if self.unfinished else high

    def _quantile(self, share: float) -> float:
        return float(self.times[math.ceil(share * len(self.times) * (1 - _ROUNDING)) - 1])

    def _law(self, steps: np.ndarray) -> np.ndarray:
        before, by = (np.searchsorted(self.times, steps - x, "right") for x in (1, 0))
        law = np.array([by - before, len(self.times) - by]) / len(self.times)
        return np.where(steps <= self._known_until, law, np.nan)
