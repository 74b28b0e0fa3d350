"""Whether resetting shortens a random search, and at which rate: exactly, or from samples."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from gym_resetting.analysis import exact
from gym_resetting.analysis.chain import Law, walker_on
from gym_resetting.analysis.exact import PeriodSearch, RateSearch
from gym_resetting.analysis.intervals import USEFUL_GAIN, Interval, interval
from gym_resetting.analysis.passage import FAILED, GOAL, STOPPED
from gym_resetting.envs.model import TabularModel
from gym_resetting.protocols import NoReset, Sharp, Stochastic

WORTHWHILE = 1.005  # A smaller speedup is never answered with "yes".


@dataclass(frozen=True)
class SearchAdvice:
    """A prediction for the mean search time of a random walker. It does not measure learning.

    Attributes:
        helps: True or False, or None if the data leave it open.
        rate: The best stochastic rate: 0 if resetting does not help, None if that is unknown.
        period: The best sharp period, or None if it does not help.
        speedup: The mean search time without resets, over that at `rate`. It may be infinite.
        speedup_low, speedup_high: Its 95% interval, which is a point if `exact`. `speedup_high`
            is infinite where only a bound is known. Unless the answer is yes, the
            interval reaches up to the largest speedup that the data leave open.
        period_speedup: The speedup at `period`.
        runs, successes, steps: The sample, or None if `exact`. A run is an episode.
        success: The success rule that was used.
        time_limit: The env's, if it was sampled. It counts on across resets.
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
    steps: int | None = None
    success: str | None = None
    time_limit: int | None = None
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


FEWEST_SUCCESSES = 20
_FEWEST_EFFECTIVE = 8  # Successes that a rate's or a period's estimate must rest on.
_RESAMPLES = 600
_CANDIDATES = 100
_MOST_TIMES = 2000  # Distinct ones. More are rounded, by well under 1%.
# The rate is chosen by looking at these intervals, so they are wider than the 95% that is promised.
_LEVEL = 0.99
_LONGEST_LIMIT = 2**17  # Past it the correction would take minutes, and few runs meet the limit.
_HEAVY_TAIL = 0.5  # From this tail index up, a power law has no variance.


class Runs(NamedTuple):
    times: np.ndarray
    endings: np.ndarray  # GOAL, FAILED or STOPPED.


def checked_runs(times: ArrayLike, censored: ArrayLike | None) -> Runs:
    try:
        steps = np.asarray(times, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"times must be an array of step counts, got {times!r:.60}") from None
    bad = ~(np.isfinite(steps) & (steps >= 1))
    if steps.ndim != 1 or bad.any():
        found = f"the value {steps[bad].flat[0]}" if bad.any() else f"the shape {steps.shape}"
        raise ValueError(
            f"times must be a flat array of finite step counts of at least 1, but has {found}. "
            "For an unfinished run, give the steps it took and mark it in censored"
        )
    flags = np.zeros(len(steps), bool) if censored is None else np.asarray(censored)
    if flags.shape != steps.shape or not np.isin(flags, (0, 1)).all():
        raise ValueError(f"censored must hold True or False for each of the {len(steps)} times")
    return Runs(steps, np.where(flags, STOPPED, GOAL))


def kaplan_meier(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From counts by ending and time: the chance to outlast each time, and to reach a goal then.

    SciPy's `ecdf` agrees, but takes neither counts nor two kinds of ending.
    """
    at_risk = np.maximum(counts.sum(axis=0)[::-1].cumsum()[::-1], 1)
    survival = np.cumprod(1 - (counts[GOAL] + counts[FAILED]) / at_risk)
    return survival, np.append(1.0, survival[:-1]) * counts[GOAL] / at_risk


class _Law:
    """The law of a run. A search is a series of runs, each cut short by a reset or not.

    So its mean is the mean length of a run over the chance that a run reaches a goal. Past the
    longest run, the hazard of the later half of the span goes on, unless `tail` says otherwise.
    """

    def __init__(self, steps: np.ndarray, counts: np.ndarray, tail: float | None = None) -> None:
        self.steps = steps
        self.survival, self.goal = kaplan_meier(counts)
        self.ending = -np.diff(self.survival, prepend=1.0)
        self.end, self.beyond = steps[np.flatnonzero(counts.any(axis=0))[-1]], self.survival[-1]
        late = counts[:, steps > self.end / 2].sum(axis=1)
        exposure = counts.sum(axis=0) @ (steps - self.end / 2).clip(0)
        self.hazard = min((late[GOAL] + late[FAILED]) / exposure, 1.0) if tail is None else tail
        self.late_share = (late[GOAL] + 1e-9) / (late[GOAL] + late[FAILED] + 1e-9)
        rest = self.end + 1 / self.hazard if self.hazard else math.inf
        length = self.ending @ steps + (self.beyond and self.beyond * rest)
        self.mean = length / (self.goal.sum() + self.beyond * self.late_share)

    def mean_at_rates(self, rates: np.ndarray, powers: np.ndarray) -> np.ndarray:
        """q (1 - E[q^N]) / (r E[q^N; goal]), with q = 1 - r. `powers` holds q^steps."""
        q = 1 - rates
        tail = self.beyond * q**self.end * self.hazard * q / (1 - q * (1 - self.hazard))
        unreset = powers @ self.ending + tail
        return q * (1 - unreset) / (rates * (powers @ self.goal + tail * self.late_share))

    def mean_at_periods(self, periods: np.ndarray) -> np.ndarray:
        """E[min(N, T)] / P(a goal by T)."""
        at = np.searchsorted(self.steps, periods, side="right")
        unfinished = np.append(1.0, self.survival)[at]
        spent = np.append(0.0, np.cumsum(self.ending * self.steps))[at] + periods * unfinished
        return spent / np.append(0.0, np.cumsum(self.goal))[at]


def advise_from_runs(runs: Runs, seed: int, time_limit: int | None = None) -> SearchAdvice:
    sample: dict[str, Any] = {
        "runs": len(runs.times),
        "successes": int((runs.endings == GOAL).sum()),
    }
    if sample["successes"] < FEWEST_SUCCESSES:
        return SearchAdvice(None, **sample)
    steps, counts = _tabulated(runs)
    rates, periods = _candidates(np.sort(runs.times[runs.endings == GOAL]), steps[-1])
    powers = np.exp(np.outer(np.log1p(-rates), steps))

    factors = np.append(1.0, _time_limit_factors(runs, time_limit, rates, periods))

    def means(law: _Law) -> np.ndarray:
        by_candidate = law.mean_at_rates(rates, powers), law.mean_at_periods(periods)
        return factors * np.hstack([law.mean, *by_candidate])

    rng, shares = np.random.default_rng(seed), counts.ravel() / counts.sum()
    draws = [counts, *rng.multinomial(counts.sum(), shares, _RESAMPLES).reshape(-1, *counts.shape)]
    with np.errstate(divide="ignore", invalid="ignore"):
        likely = np.array([means(_Law(steps, draw)) for draw in draws])
        least = likely
        if counts[STOPPED].any():  # The least that resetting can gain: each was about to end.
            least = np.array([means(_Law(steps, draw, tail=1.0)) for draw in draws])
        speedups = _speedups(likely, least, _tail_is_open(steps, counts))
    by_rate, by_period = slice(len(rates)), slice(len(rates), None)
    rate = _choose(likely[:, 1:][:, by_rate], speedups[by_rate])
    period = _choose(likely[:, 1:][:, by_period], speedups[by_period])
    fields = conclusion(
        rounded(rates[rate]), speedups[rate], int(periods[period]), speedups[by_period][period]
    )
    if not fields["helps"]:
        fields["speedup_high"] = max(1.0, *(speedup.high for speedup in speedups[by_rate]))
        if fields["speedup_high"] > USEFUL_GAIN:
            fields |= {"helps": None, "rate": None, "speedup": None}
    mean_curve = np.array([interval(column) for column in likely[:, 1:][:, by_rate].T])
    curves: dict[str, Any] = {
        "rates": rates,
        "speedups": np.array(speedups[by_rate]),
        "means": mean_curve,
    }
    return SearchAdvice(**fields | sample | curves)


def _time_limit_factors(
    runs: Runs, limit: int | None, rates: np.ndarray, periods: np.ndarray
) -> np.ndarray:
    """How much longer each candidate's search is, because the limit counts on across its resets.

    They vary far less between resamples than the means do, so one set serves them all.
    """
    if limit is None or not runs.times.max() <= limit <= _LONGEST_LIMIT:
        return np.ones(len(rates) + len(periods))
    cells = runs.endings * (limit + 1) + runs.times.astype(int)
    alive, goal = kaplan_meier(np.bincount(cells, minlength=3 * (limit + 1)).reshape(3, -1))
    law, factors = Law(goal, np.zeros(limit + 1), alive), []
    for rate in rates:
        episode = exact.with_constant_rate(law, law, rate, limit + 1)
        unreset = (1 - rate) ** np.arange(limit)
        afresh = (alive[:-1] @ unreset) / (goal[1:] @ unreset)
        factors.append(episode.alive[:-1].sum() / episode.goal.sum() / afresh)
    spent, won = np.append(0.0, alive.cumsum()), goal.cumsum()
    for period in periods.astype(int):
        whole, rest = divmod(limit, period)
        weights = alive[period] ** np.arange(whole + 1)
        before, last = weights[:-1].sum(), weights[-1]
        mean = (before * spent[period] + last * spent[rest]) / (
            before * won[period] + last * won[rest]
        )
        factors.append(mean * won[period] / spent[period])
    return np.array(factors)


def _tabulated(runs: Runs) -> tuple[np.ndarray, np.ndarray]:
    times = runs.times
    if len(np.unique(times)) > _MOST_TIMES:
        width = math.log(times.max() / times.min()) / _MOST_TIMES
        times = np.exp(np.round(np.log(times) / width) * width)
    steps, position = np.unique(times, return_inverse=True)
    counts = np.bincount(runs.endings * len(steps) + position, minlength=3 * len(steps))
    return steps, counts.reshape(3, -1)


def _candidates(successes: np.ndarray, longest: float) -> tuple[np.ndarray, np.ndarray]:
    periods = np.geomspace(successes[_FEWEST_EFFECTIVE - 1], longest, _CANDIDATES).round()
    rates = np.geomspace(0.02 / longest, min(0.99, 10 / successes[0]), _CANDIDATES)
    # At high rates the estimate rests on the few shortest runs, and would look better than it is.
    weights = np.exp(np.outer(np.log1p(-rates), successes - successes[0]))
    return rates[weights.sum(axis=1) ** 2 >= _FEWEST_EFFECTIVE * (weights**2).sum(axis=1)], periods


def _tail_is_open(steps: np.ndarray, counts: np.ndarray) -> bool:
    """Whether searches longer than any seen could hold much of the mean.

    They could if the longest run was stopped, or if the longest runs are so far apart that the
    tail looks heavier than an exponential one. No resample of the data can show that part.
    """
    if counts[STOPPED, -1]:
        return True
    ended = np.repeat(steps, counts[GOAL] + counts[FAILED])
    longest = ended[-max(10, int(2 * math.sqrt(len(ended)))) :]
    index = np.log(longest[1:] / longest[0]).mean()  # Hill's estimator.
    return bool(index * (1 + 2 / math.sqrt(len(longest))) > _HEAVY_TAIL)  # With its error.


def _speedups(likely: np.ndarray, least: np.ndarray, open_tail: bool) -> list[Interval]:
    found = []
    for column in range(1, likely.shape[1]):
        value, _, high = interval(likely[:, 0] / likely[:, column], _LEVEL)
        low = interval(least[:, 0] / least[:, column], _LEVEL).low
        found.append(Interval(value, min(low, value), math.inf if open_tail else high))
    return found


def _choose(means: np.ndarray, speedups: list[Interval]) -> int:
    """The candidate whose mean is least when its noise is counted against it."""
    pessimistic = np.quantile(np.nan_to_num(means[1:], nan=np.inf), 0.84, axis=0, method="higher")
    clear = np.array([speedup.low > 1 for speedup in speedups])
    return int(np.where(clear | ~clear.any(), pessimistic, np.inf).argmin())
