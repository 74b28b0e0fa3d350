"""Bootstrap intervals and their bounds."""

import math

import numpy as np

from gym_resetting.analysis.intervals import censored_interval, censored_ratio, interval, resampled


def test_intervals_cover_and_pair():
    rng = np.random.default_rng(0)
    covers = [interval(resampled(rng.exponential(size=41))) for _ in range(200)]
    assert 0.9 <= np.mean([low <= math.log(2) <= high for _, low, high in covers]) <= 0.99
    steps = rng.exponential(size=30)
    assert censored_ratio(resampled(2 * steps), resampled(steps), 99) == (2, 2, 2)
    value, low, high = censored_ratio(resampled(np.full(9, np.inf)), resampled(np.full(9, 5.0)), 20)
    assert math.isnan(value)
    assert (low, high) == (4, math.inf)


def test_a_median_beyond_the_budget_is_given_as_a_bound():
    known, beyond = resampled(np.full(9, 5.0)), resampled(np.full(9, np.inf))
    assert str(censored_interval(known, 20)) == "5.00 [5.00, 5.00]"
    assert str(censored_interval(beyond, 20)) == "at least 20.0"
    assert str(censored_ratio(known, beyond, 20)) == "at most 0.250"
    assert str(censored_ratio(beyond, beyond, 20)) == "unknown"
