"""The rate and the period that shorten a random search the most: exactly, or from samples."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gym_resetting.analysis.chain import Walker, fewest_steps
from gym_resetting.analysis.intervals import Interval, interval
from gym_resetting.analysis.propagation import NEGLIGIBLE, RESET, TAIL_FROM
from gym_resetting.analysis.renewal import RenewalProcess
from gym_resetting.analysis.rollouts import FAILED, GOAL, STOPPED
from gym_resetting.analysis.segments import cut_short
from gym_resetting.analysis.series import convolve, renewals
from gym_resetting.analysis.steady import SteadyRate
from gym_resetting.analysis.waits import Waits

WORTHWHILE = 1.005  # A smaller speedup is never answered with "yes".
_RATES_PER_DECADE = 4
_TOLERANCE = 1e-6  # Of an exact mean. Advice has three digits.
_FEWEST_EFFECTIVE = 8  # Successes that a rate's or a period's estimate must rest on.
_RESAMPLES = 600
_CANDIDATES = 100
_MOST_TIMES = 2000  # Distinct ones. More are rounded, by well under 1%.
# The rate is chosen by looking at these intervals, so they are wider than the 95% that is promised.
_LEVEL = 0.99
_LONGEST_LIMIT = 2**17  # Past it the correction would take minutes, and few runs meet the limit.
_HEAVY_TAIL = 0.5  # From this tail index up, a power law has no variance.


class Optimum(NamedTuple):
    """The best rate and period, and the curves over all rates tried, as `Advice` has them."""

    rate: float
    speedup: Interval
    period: int
    period_speedup: float
    rates: np.ndarray
    speedups: np.ndarray
    means: np.ndarray
    cv: Interval  # Without resets.
    critical_cv: float


def from_model(walker: Walker, cost: int) -> Optimum:
    """The exact optimum. The period is sought only where a rate helps."""
    model = walker.model
    shortest = fewest_steps(walker.distances, walker.goal)
    if shortest > (model.time_limit or 1e300):
        raise ValueError("no goal can be reached in this env, so there is no search to speed up")

    def mean_at_rate(rate: float) -> float:
        known = rate and not model.time_limit and mean_from_tail(walker, rate, cost)
        return known or SteadyRate(walker, rate, cost=cost).mean

    def mean_at_period(period: float) -> float:
        return RenewalProcess(walker, Waits.all_like(round(period)), cost=cost).mean

    reset_free = SteadyRate(walker, 0.0)
    baseline, cv = reset_free.mean, reset_free.std() / reset_free.mean
    # The fastest useful rate is about one reset per shortest path. Far below one reset per search,
    # a rate changes nothing.
    longest = min(baseline, 1e12, model.time_limit or math.inf)
    rates = _log_grid(0.01 / longest, min(1.0, 10 / shortest))
    means = [mean_at_rate(rate) for rate in rates]
    if math.isinf(min(baseline, *means)):
        raise ValueError(
            "the mean search takes over 1e308 steps at every rate, which is beyond a float64; "
            "bring the goal nearer, or try `gym-resetting search`"
        )
    rate = _rounded(_minimiser(mean_at_rate, rates, means))
    best = baseline / mean_at_rate(rate)

    period, at_period = 0, 1.0
    if best >= WORTHWHILE:
        periods = _log_grid(shortest, max(shortest + 1, min(10 / rate, 2**21)))
        period = round(_minimiser(mean_at_period, periods, [*map(mean_at_period, periods)]))
        at_period = baseline / mean_at_period(period)
    curve = np.transpose([means] * 3)
    with np.errstate(invalid="ignore"):
        speedups = baseline / curve
    episodes = 1 + (reset_free.visits() @ walker.failure if cost and walker.failure.any() else 0)
    spread = Interval(cv, cv, cv), _critical_cv(baseline, episodes, cost)
    gain = Interval(best, best, best)
    return Optimum(rate, gain, period, at_period, rates, speedups, curve, *spread)


def _critical_cv(mean: float, episodes: float, cost: int) -> float:
    """The CV above which the mean falls as the rate rises from 0 (Pal and Reuveni 2017).

    This is their 1, for whole steps and with a cost. No reset follows an episode's last move.
    """
    return math.sqrt(max(0.0, 1 - 1 / mean + 2 * cost * (1 - episodes / mean) / mean))


def mean_from_tail(walker: Walker, rate: float, cost: int) -> float | None:
    """The mean search at this rate, with no time limit, if the first tail is accurate enough.

    It is a segment's mean length and cost, over its chance of a goal.
    """
    walk = walker.walk(walker.model.start, TAIL_FROM + 1)  # That fits the tail.
    goal, _, _, alive = walk.law[:, : TAIL_FROM + 1]
    (late_goal, _, _, late_steps), error = (0, 0, 0, 0), alive[-1]
    if walk.first_tail:
        tail, weights = walk.first_tail
        (late_goal, _, _, late_steps), error = tail.totals(weights, rate)
    may_move = (1 - rate) ** np.arange(TAIL_FROM + 1)
    won = may_move @ np.append(goal[1:], late_goal)
    goes_on = may_move @ np.append(alive[1:], late_steps)  # The moves that end no episode.
    length = 1 + (1 - rate) * goes_on
    if may_move[-1] * min(error, 1) + 1e20 * NEGLIGIBLE > _TOLERANCE * min(won, rate * length):
        return None
    return float((length + cost * rate * goes_on) / won)


def _rounded(rate: float) -> float:
    return float(f"{rate:.3g}")


def _log_grid(low: float, high: float) -> np.ndarray:
    return np.geomspace(low, high, 2 + int(_RATES_PER_DECADE * math.log10(high / low)))


def _minimiser(mean: Callable[[float], float], grid: np.ndarray, means: list[float]) -> float:
    """The minimiser of `mean`, sought between the neighbours of the best point of the grid."""
    from scipy import optimize  # Slow to import, and every report loads this module.

    best = int(np.argmin(means))
    bounds = np.log(grid[[max(best - 1, 0), min(best + 1, len(grid) - 1)]])
    found = optimize.minimize_scalar(
        lambda x: min(mean(math.exp(x)), 1e300), bounds=bounds, options={"xatol": 0.01}
    )
    return math.exp(found.x) if found.fun < means[best] else float(grid[best])


def from_runs(
    times: np.ndarray, endings: np.ndarray, seed: int, limit: int | None, cost: int
) -> Optimum:
    """The optimum by a bootstrap over reset-free runs, which end in GOAL, FAILED or STOPPED."""
    steps, counts = _tabulated(times, endings)
    rates, periods = _candidates(np.sort(times[endings == GOAL]), steps[-1])
    powers = np.exp(np.outer(np.log1p(-rates), steps))
    factors = _time_limit_factors(times, endings, limit, rates, periods, cost)
    rng, shares = np.random.default_rng(seed), counts.ravel() / counts.sum()
    draws = np.vstack([counts.ravel(), rng.multinomial(counts.sum(), shares, _RESAMPLES)])

    def estimates(tail: float | None) -> tuple[np.ndarray, ...]:
        """By resample: the mean and CV, and each candidate's mean and speedup, the rates first."""
        law = _RunLaw(steps, draws.reshape(-1, *counts.shape).swapaxes(0, 1), tail, cost)
        means = np.hstack([law.mean_at_rates(rates, powers), law.mean_at_periods(periods)])
        means *= factors
        return law.mean[:, 0], law.cv[:, 0], means.T, (law.mean / means).T

    with np.errstate(divide="ignore", invalid="ignore"):
        baseline, cvs, means, likely = usual = estimates(None)
        # The least that resetting can gain is if each stopped run was about to end.
        _, least_cvs, _, least = estimates(1.0) if counts[STOPPED].any() else usual
    cv = interval(cvs, _LEVEL)._replace(low=max(0.0, interval(least_cvs, _LEVEL).low))
    speedups = np.array([interval(row, _LEVEL) for row in likely])
    speedups[:, 1] = np.fmin([interval(row, _LEVEL).low for row in least], speedups[:, 0])
    if _tail_is_open(steps, counts):
        speedups[:, 2], cv = math.inf, cv._replace(high=math.inf)
    means, period_means = np.split(means, [len(rates)])
    speedups, period_speedups = np.split(speedups, [len(rates)])
    rate, period = _choose(means, speedups), _choose(period_means, period_speedups)
    best_rate = _rounded(rates[rate]), Interval(*speedups[rate].tolist())
    best_period = int(periods[period]), float(period_speedups[period, 0])
    curves = rates, speedups, np.array([*map(interval, means)])
    episodes = 1 + counts[FAILED].sum() / counts[GOAL].sum()
    return Optimum(*best_rate, *best_period, *curves, cv, _critical_cv(baseline[0], episodes, cost))


def kaplan_meier(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From counts by ending and time: the chance to outlast each time, and to reach a goal then.

    SciPy's `ecdf` agrees, but takes neither counts nor two kinds of ending.
    """
    at_risk = np.maximum(counts.sum(axis=0)[..., ::-1].cumsum(axis=-1)[..., ::-1], 1)
    survival = np.cumprod(1 - (counts[GOAL] + counts[FAILED]) / at_risk, axis=-1)
    return survival, _after(1.0, survival)[..., :-1] * counts[GOAL] / at_risk


def _after(first: float, values: np.ndarray) -> np.ndarray:
    return np.insert(values, 0, first, axis=-1)


class _RunLaw:
    """The law of a run, in a row for each resample. A search is a series of runs.

    So its mean is the mean length of a run over the chance that a run reaches a goal. Past the
    longest run, the hazard of the later half of the span goes on, unless `tail` says otherwise.
    """

    def __init__(
        self, steps: np.ndarray, counts: np.ndarray, tail: float | None, cost: int
    ) -> None:
        self.steps, self.cost = steps, cost
        self.survival, self.goal = kaplan_meier(counts)
        self.ending, column = -np.diff(self.survival, prepend=1.0), steps[:, None]
        self.end = (steps * counts.any(axis=0)).max(axis=1, keepdims=True)
        self.beyond = beyond = self.survival[:, -1:]
        won, failed, _ = (counts * (steps > self.end / 2)).sum(axis=2, keepdims=True)
        exposure = (counts.sum(axis=0) * (steps - self.end / 2).clip(0)).sum(axis=1, keepdims=True)
        self.hazard = hazard = tail or np.minimum((won + failed) / exposure, 1.0)
        self.late_share = (won + 1e-9) / (won + failed + 1e-9)
        rest = np.where(beyond, self.end + 1 / hazard, 0.0)
        chance = self.goal.sum(axis=1, keepdims=True) + beyond * self.late_share
        self.mean = mean = (self.ending @ column + beyond * rest) / chance
        # A run's square, and twice its product with the search that follows if it fails.
        square = self.ending @ column**2 + 2 * mean * ((self.ending - self.goal) @ column)
        late = rest * (rest + 2 * mean * (1 - self.late_share)) + (1 - hazard) / hazard**2
        square += np.where(beyond, beyond * late, 0.0)
        self.cv = np.sqrt(np.maximum(square / chance / mean**2 - 1, 0))

    def mean_at_rates(self, rates: np.ndarray, powers: np.ndarray) -> np.ndarray:
        """q (1 - E[q^N]) / (r E[q^N; goal]), with q = 1 - r, and the cost.

        `powers` holds q^steps.
        """
        q = 1 - rates
        tail = self.beyond * q**self.end * self.hazard * q / (1 - q * (1 - self.hazard))
        unreset = self.ending @ powers.T + tail
        spent = q * (1 - unreset) / rates + self.cost * (q - unreset)
        return spent / (self.goal @ powers.T + tail * self.late_share)

    def mean_at_periods(self, periods: np.ndarray) -> np.ndarray:
        """E[min(N, T)] / P(a goal by T), and the cost."""
        at = np.searchsorted(self.steps, periods, side="right")
        unfinished = _after(1.0, self.survival)[:, at]
        spent = _after(0.0, np.cumsum(self.ending * self.steps, axis=1))[:, at]
        spent += (periods + self.cost) * unfinished
        return spent / _after(0.0, np.cumsum(self.goal, axis=1))[:, at]


def _time_limit_factors(
    times: np.ndarray,
    endings: np.ndarray,
    limit: int | None,
    rates: np.ndarray,
    periods: np.ndarray,
    cost: int,
) -> np.ndarray:
    """How much longer each candidate's search is, because the limit counts on across its resets.

    They vary far less between resamples than the means do, so one set serves them all.
    """
    if limit is None or not times.max() <= limit <= _LONGEST_LIMIT:
        return np.ones(len(rates) + len(periods))
    cells = endings * (limit + 1) + times.astype(int)
    alive, goal = kaplan_meier(np.bincount(cells, minlength=3 * (limit + 1)).reshape(3, -1))
    law, factors = np.array([goal, 0 * goal, 0 * goal, alive]), []
    for rate in rates:
        segment = cut_short(law, (1 - rate) ** np.arange(limit + 1))
        episode = convolve(renewals(segment[RESET], limit + 1), segment, limit + 1)
        counting_on, afresh = (
            (going[:-1].sum() + cost * resets[:-1].sum()) / goals.sum()
            for goals, _, resets, going in (episode, segment)
        )
        factors.append(counting_on / afresh)
    spent, won = np.append(0.0, alive.cumsum()), goal.cumsum()
    for period in periods.astype(int):
        whole, rest = divmod(limit, period)
        weights = alive[period] ** np.arange(whole + 1)
        before, last = weights[:-1].sum(), weights[-1]
        length, chance = (before * total[period] + last * total[rest] for total in (spent, won))
        length += cost * weights[1 : whole + (rest > 0)].sum()
        factors.append(length / chance * won[period] / (spent[period] + cost * alive[period]))
    return np.array(factors)


def _tabulated(times: np.ndarray, endings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times, and the count of runs by ending and time."""
    if len(np.unique(times)) > _MOST_TIMES:
        width = math.log(times.max() / times.min()) / _MOST_TIMES
        times = np.exp(np.round(np.log(times) / width) * width)
    steps, position = np.unique(times, return_inverse=True)
    counts = np.bincount(endings * len(steps) + position, minlength=3 * len(steps))
    return steps, counts.reshape(3, -1)


def _candidates(successes: np.ndarray, longest: float) -> tuple[np.ndarray, np.ndarray]:
    """The rates and the periods that these sorted passage times can judge."""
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


def _choose(means: np.ndarray, speedups: np.ndarray) -> int:
    """The candidate whose mean is least when its noise is counted against it."""
    resamples = np.nan_to_num(means[:, 1:], nan=np.inf)
    pessimistic, clear = np.quantile(resamples, 0.84, axis=1, method="higher"), speedups[:, 1] > 1
    return int(np.where(clear | ~clear.any(), pessimistic, np.inf).argmin())
