"""Exact advice, from a tabular model."""

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize

from gym_resetting.analysis.advising.answer import WORTHWHILE, SearchAdvice, conclusion, rounded
from gym_resetting.analysis.first_passage.chain import walker_on
from gym_resetting.analysis.first_passage.exact import PeriodSearch, RateSearch
from gym_resetting.analysis.intervals import Interval
from gym_resetting.model import TabularModel
from gym_resetting.protocols import NoReset, Sharp, Stochastic

_RATES_PER_DECADE = 4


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
    if math.isinf(min(baseline, *means)):
        raise ValueError(
            "the mean search takes over 1e308 steps at every rate, which is beyond a float64; "
            "bring the goal nearer, or try `gym-resetting search`"
        )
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
