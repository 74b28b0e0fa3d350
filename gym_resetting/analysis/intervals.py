"""Bootstrap intervals over seeds. Replicates lie on the first axis, and infinities are kept."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

FEWEST_SEEDS = 6  # With fewer, no distribution-free 95% interval for a median exists.
USEFUL_GAIN = 1.1  # "No" needs an interval that excludes this speedup.
_RESAMPLES = 2000
_CHUNK = 2_000_000  # Resampled values held at once.


class Interval(NamedTuple):
    value: float
    low: float
    high: float

    def __str__(self) -> str:
        if not np.isnan(self.value):
            return f"{_number(self.value)} [{_number(self.low)}, {_number(self.high)}]"
        if self.low > 0:
            return f"at least {_number(self.low)}"
        return f"at most {_number(self.high)}" if self.high < np.inf else "unknown"


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"


def resampled(values: np.ndarray, statistic: Callable[..., np.ndarray] = np.median) -> np.ndarray:
    """The statistic of the sample, then of each resample.

    The resamples depend only on the sample's size. So any two results for the same seeds are
    paired, and arithmetic on them is a paired bootstrap.
    """
    return _resampled(values.tobytes(), values.dtype, values.shape, statistic).copy()


@functools.lru_cache(maxsize=32)  # A report asks for each protocol's many times.
def _resampled(
    data: bytes, dtype: np.dtype, shape: tuple[int, ...], statistic: Callable[..., np.ndarray]
) -> np.ndarray:
    values = np.frombuffer(data, dtype).reshape(shape)
    rng, size = np.random.default_rng(0), len(values)
    results = [statistic(values[None], axis=1)]
    step = max(1, _CHUNK // values.size)
    for done in range(0, _RESAMPLES, step):
        picks = (rng.random((min(step, _RESAMPLES - done), size)) * size).astype(np.intp)
        results.append(statistic(values[picks], axis=1))
    return np.concatenate(results)


def interval(draws: np.ndarray, level: float = 0.95) -> Interval:
    """The percentile interval of `resampled` draws. An undefined draw widens both ends."""
    unknown, tail = np.isnan(draws[1:]), (1 - level) / 2
    low = np.quantile(np.where(unknown, -np.inf, draws[1:]), tail, method="lower")
    high = np.quantile(np.where(unknown, np.inf, draws[1:]), 1 - tail, method="higher")
    return Interval(float(draws[0]), float(low), float(high))


def mean_interval(times: np.ndarray) -> tuple[float, float]:
    """The 95% interval of a mean time by the studentised bootstrap, which allows for its skew."""
    if len(times) < FEWEST_SEEDS:
        return 1.0, np.inf
    means, spreads = resampled(times, np.mean), resampled(times, np.std)
    with np.errstate(divide="ignore", invalid="ignore"):
        _, low, high = interval((means - means[0]) / spreads) if spreads[0] else (0, 0, 0)
    return max(1.0, float(means[0] - high * spreads[0])), float(means[0] - low * spreads[0])


def censored_interval(draws: np.ndarray, budget: float) -> Interval:
    """The interval of a `resampled` median, whose value is NaN if it lies beyond `budget`."""
    value, low, high = interval(draws)
    return Interval(value if np.isfinite(value) else np.nan, min(low, budget), high)


def censored_ratio(
    above: np.ndarray, below: np.ndarray, budget: float, level: float = 0.95
) -> Interval:
    """The ratio of two `resampled` medians, in which infinity means "more than `budget`".

    The value is NaN if either median is infinite. The ends hold whatever lies beyond the budget.
    """
    lowest = np.minimum(above, budget) / below
    highest = above / np.minimum(below, budget)
    known = np.isfinite(above[0]) and np.isfinite(below[0])
    value = float(above[0] / below[0]) if known else np.nan
    return Interval(value, interval(lowest, level).low, interval(highest, level).high)


def chance_of_being_so_early(steps: np.ndarray, others: np.ndarray) -> float:
    """The one-sided p-value of Mann and Whitney's rank test, in which infinities tie.

    It ignores the pairing of seeds, which errs on the side of caution.
    """
    from scipy import stats  # Slow to import.

    if len(np.unique([*steps, *others])) == 1:
        return 1.0
    ranks = stats.rankdata([*steps, *others])
    return float(stats.mannwhitneyu(*np.split(ranks, [len(steps)]), alternative="less").pvalue)
