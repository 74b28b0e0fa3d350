"""Will resetting speed up the search for a goal, and at what rate or period?"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import optimize

from gym_resetting.analysis.intervals import Interval
from gym_resetting.analysis.searches import PeriodSearch, RateSearch
from gym_resetting.analysis.walker import walker_on
from gym_resetting.model import TabularModel
from gym_resetting.protocols import NoReset, Sharp, Stochastic

WORTHWHILE = 1.005  # A smaller speedup is answered with "no".
_RATES_PER_DECADE = 4


@dataclass(frozen=True)
class SearchAdvice:
    """A prediction for the mean search time of a random walker. It does not measure learning.

    Attributes:
        helps: True or False, or None if there were too few successes to tell.
        rate: The best stochastic rate: 0 if resetting does not help, None if that is unknown.
        period: The best sharp period, or None if it does not help.
        speedup: The mean search time without resets, over that at `rate`. It may be infinite.
        speedup_low, speedup_high: Its 95% interval, which is a point if `exact`. If the answer is
            no, the interval reaches up to the largest speedup that the data leave open.
        period_speedup: The speedup at `period`.
        runs, successes: The sample, or None if `exact`.
        rates, speedups, means: The curves: for each rate, a row of value, low and high.
    """

    helps: bool | None
    rate: float | None = None
    period: int | None = None
    speedup: float | None = None
    speedup_low: float | None = None
    speedup_high: float | None = None
    period_speedup: float | None = None
    exact: bool = False
    runs: int | None = None
    successes: int | None = None
    rates: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False, compare=False)
    speedups: np.ndarray = field(
        default_factory=lambda: np.empty((0, 3)), repr=False, compare=False
    )
    means: np.ndarray = field(default_factory=lambda: np.empty((0, 3)), repr=False, compare=False)


def conclusion(rate: float, speedup: Interval, period: int, at_period: Interval) -> dict[str, Any]:
    """The fields of an advice, from the best candidates and their speedups."""
    helps = bool(speedup.value >= WORTHWHILE and speedup.low > 1)
    sharp_helps = helps and at_period.value >= WORTHWHILE
    return {
        "helps": helps,
        "rate": rate if helps else 0.0,
        "period": period if sharp_helps else None,
        "speedup": speedup.value if helps else 1.0,
        "speedup_low": speedup.low if helps else 1.0,
        "speedup_high": max(speedup.high, 1.0),
        "period_speedup": at_period.value if sharp_helps else None,
    }


def rounded(rate: float) -> float:
    return float(f"{rate:.3g}")


def advise_from_model(model: TabularModel) -> SearchAdvice:
    walker = walker_on(model)
    shortest = walker.steps_to_goal(model.start)
    if shortest > (model.time_limit or 1e300):
        raise ValueError("no goal can be reached in this env, so there is no search to speed up")

    def mean_at_rate(rate: float) -> float:
        return RateSearch(walker, Stochastic(rate), rate).mean()

    def mean_at_period(period: float) -> float:
        return PeriodSearch(walker, Sharp(round(period))).mean()

    baseline = RateSearch(walker, NoReset(), 0.0).mean()
    # The fastest useful rate is about one reset per shortest path. Far below one reset per search,
    # a rate changes nothing.
    longest = min(baseline, 1e12, model.time_limit or math.inf)
    rates = _log_grid(0.01 / longest, min(1.0, 10 / shortest))
    means = np.array([mean_at_rate(rate) for rate in rates])
    rate = rounded(_refine(mean_at_rate, rates, means))
    best = baseline / mean_at_rate(rate)

    period, at_period = 0, 1.0
    if best >= WORTHWHILE:
        periods = _log_grid(shortest, max(shortest + 1, min(10 / rate, 2**21)))
        period = round(_refine(mean_at_period, periods, np.array([*map(mean_at_period, periods)])))
        at_period = baseline / mean_at_period(period)
    curve = np.repeat(means[:, None], 3, axis=1)
    with np.errstate(invalid="ignore"):
        speedups = baseline / curve
    fields = conclusion(rate, Interval(best, best, best), period, Interval(*[at_period] * 3))
    if not fields["helps"]:
        fields["speedup_high"] = 1.0
    return SearchAdvice(**fields, exact=True, rates=rates, speedups=speedups, means=curve)


def _log_grid(low: float, high: float) -> np.ndarray:
    return np.geomspace(low, high, 2 + int(_RATES_PER_DECADE * math.log10(high / low)))


def _refine(mean: Callable[[float], float], grid: np.ndarray, means: np.ndarray) -> float:
    """The minimiser of `mean`, sought between the neighbours of the best point of the grid."""
    best = int(means.argmin())
    bounds = np.log(grid[[max(best - 1, 0), min(best + 1, len(grid) - 1)]])
    found = optimize.minimize_scalar(
        lambda x: min(mean(math.exp(x)), 1e300), bounds=bounds, options={"xatol": 0.01}
    )
    return math.exp(found.x) if found.fun < means[best] else float(grid[best])
