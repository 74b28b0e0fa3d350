"""Advice from reset-free passage times, some of which may be censored."""

import math

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from gym_resetting.analysis.advice import SearchAdvice, conclusion, rounded
from gym_resetting.analysis.intervals import Interval, interval
from gym_resetting.analysis.sampling import Passage, kaplan_meier, random_actions, walk_to_goal

FEWEST_SUCCESSES = 20
_FEWEST_EFFECTIVE = 8  # Successes that a rate's or a period's estimate must rest on.
_RESAMPLES = 400
_FEWEST_RUNS = 50
_MAX_RUNS = 20_000
_CANDIDATES = 100


def collect_passages(
    env: gym.Env, budget: int, seed: int, progress: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Random rollouts until the budget is spent. None may take over a fiftieth of it."""
    rng = np.random.default_rng(seed)
    actions, left = random_actions(env.action_space, rng), budget
    runs: list[Passage] = []
    with tqdm(total=budget, unit=" steps", unit_scale=True, delay=2, disable=not progress) as bar:
        while left and len(runs) < _MAX_RUNS:
            horizon = min(left, max(1, budget // _FEWEST_RUNS))
            runs.append(walk_to_goal(env, actions, horizon, int(rng.integers(2**63))))
            left -= runs[-1].steps
            bar.update(runs[-1].steps)
    times, censored = zip(*runs, strict=True)
    return np.array(times), np.array(censored)


def checked_passages(times: ArrayLike, censored: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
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
    return steps, flags.astype(bool)


class _Estimate:
    """The law of the passage time N: Kaplan-Meier, and a geometric tail past the longest run.

    The tail's hazard is that of the later half of the observed span, so it is zero, and the mean
    infinite, if runs that last that long never finish.
    """

    def __init__(self, times: np.ndarray, censored: np.ndarray) -> None:
        self.steps, self.survival = kaplan_meier(times, censored)
        self.chance = -np.diff(self.survival, prepend=1.0)
        end = self.steps[-1]
        hazard = np.sum(~censored & (times > end / 2)) / np.sum((times - end / 2).clip(0))
        self.hazard = min(float(hazard), 1.0)
        tail = end + 1 / self.hazard if self.hazard else math.inf
        self.mean = self.chance @ self.steps + (self.survival[-1] and self.survival[-1] * tail)

    def mean_at_rates(self, rates: np.ndarray) -> np.ndarray:
        """q (1 - G) / (r G), with q = 1 - r and G = E[q^N]."""
        q = 1 - rates
        tail = q ** self.steps[-1] * self.hazard * q / (1 - q * (1 - self.hazard))
        generating = (
            np.exp(np.outer(np.log(q), self.steps)) @ self.chance + self.survival[-1] * tail
        )
        return q * (1 - generating) / (rates * generating)

    def mean_at_periods(self, periods: np.ndarray) -> np.ndarray:
        """E[min(N, T)] / P(N <= T)."""
        at = np.searchsorted(self.steps, periods, side="right")
        unfinished = np.append(1.0, self.survival)[at]
        spent = np.append(0.0, np.cumsum(self.chance * self.steps))[at] + periods * unfinished
        return spent / (1 - unfinished)


def advise_from_passages(times: np.ndarray, censored: np.ndarray, seed: int) -> SearchAdvice:
    finished = np.sort(times[~censored])
    if len(finished) < FEWEST_SUCCESSES:
        return SearchAdvice(None, runs=len(times), successes=len(finished))
    periods = np.geomspace(finished[_FEWEST_EFFECTIVE - 1], times.max(), _CANDIDATES).round()
    rates = np.geomspace(0.02 / times.max(), min(0.99, 10 / finished[0]), _CANDIDATES)
    # At high rates G rests on the few shortest runs, and would look better than it is.
    weights = np.exp(np.outer(np.log1p(-rates), finished - finished[0]))
    rates = rates[weights.sum(axis=1) ** 2 >= _FEWEST_EFFECTIVE * (weights**2).sum(axis=1)]

    rng = np.random.default_rng(seed)
    baselines, by_rate, by_period = [], [], []
    with np.errstate(divide="ignore", invalid="ignore"):
        for draw in range(_RESAMPLES + 1):
            picks = rng.integers(len(times), size=len(times)) if draw else slice(None)
            estimate = _Estimate(times[picks], censored[picks])
            baselines.append([estimate.mean])
            by_rate.append(estimate.mean_at_rates(rates))
            by_period.append(estimate.mean_at_periods(periods))
        rate, curve = _choose(np.array(baselines), np.array(by_rate))
        period, period_curve = _choose(np.array(baselines), np.array(by_period))
    fields = conclusion(
        rounded(rates[rate]), curve[rate], int(periods[period]), period_curve[period]
    )
    if not fields["helps"]:
        fields["speedup_high"] = max(1.0, *(speedup.high for speedup in curve))
    return SearchAdvice(
        **fields,
        runs=len(times),
        successes=len(finished),
        rates=rates,
        speedups=np.array(curve),
        means=np.array([interval(column) for column in np.transpose(by_rate)]),
    )


def _choose(baselines: np.ndarray, means: np.ndarray) -> tuple[int, list[Interval]]:
    """The candidate whose mean is least when its noise is counted against it, and all speedups."""
    speedups = [interval(column) for column in (baselines / means).T]
    pessimistic = np.quantile(np.nan_to_num(means[1:], nan=np.inf), 0.84, axis=0, method="higher")
    clear = np.array([speedup.low > 1 for speedup in speedups])
    return int(np.where(clear | ~clear.any(), pessimistic, np.inf).argmin()), speedups
