"""What advice consists of."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gym_resetting.analysis.intervals import Interval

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
