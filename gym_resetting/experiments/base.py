"""An experiment is data: some sweeps, a figure of them, and claims to check against them."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from gym_resetting.analysis.intervals import Interval, censored_ratio, interval, resampled
from gym_resetting.interop.naming import EnvLike
from gym_resetting.protocols import Protocol, Sharp, Stochastic
from gym_resetting.sweeps.data import BASELINE, SweepData

HOLDS, FAILS, INCONCLUSIVE = "holds", "does not hold", "inconclusive"


class Claim(NamedTuple):
    text: str
    measure: str
    number: Interval
    verdict: str


def above(text: str, measure: str, number: Interval, bound: float = 1.0) -> Claim:
    """Holds if the whole interval is above `bound`, and does not if the whole of it is below."""
    verdict = HOLDS if number.low > bound else FAILS if number.high < bound else INCONCLUSIVE
    return Claim(text, measure, number, verdict)


def below(text: str, measure: str, number: Interval, bound: float = 1.0) -> Claim:
    verdict = HOLDS if number.high < bound else FAILS if number.low > bound else INCONCLUSIVE
    return Claim(text, measure, number, verdict)


def exactly(text: str, measure: str, value: float, is_true: bool) -> Claim:
    return Claim(text, measure, Interval(value, value, value), HOLDS if is_true else FAILS)


def each_above(
    text: str, measure: str, numbers: Mapping[str, Interval], bound: float = 1.0
) -> Claim:
    """A claim about every case is as good as its worst one, which is the one reported."""
    cases = [above(text, f"{measure}; worst case {case}", n, bound) for case, n in numbers.items()]
    return _worst(text, measure, sorted(cases, key=lambda claim: claim.number.low))


def each_below(
    text: str, measure: str, numbers: Mapping[str, Interval], bound: float = 1.0
) -> Claim:
    cases = [below(text, f"{measure}; worst case {case}", n, bound) for case, n in numbers.items()]
    return _worst(text, measure, sorted(cases, key=lambda claim: -claim.number.high))


def _worst(text: str, measure: str, cases: list[Claim]) -> Claim:
    empty = Claim(text, f"{measure}; no case", Interval(*[math.nan] * 3), INCONCLUSIVE)
    severity = [FAILS, INCONCLUSIVE, HOLDS]
    return min(cases, key=lambda claim: severity.index(claim.verdict), default=empty)


def resetting(result: SweepData) -> list[str]:
    return [label for label in result.protocols if label != BASELINE]


def fastest(result: SweepData, labels: list[str] | None = None) -> str:
    labels = resetting(result) if labels is None else labels
    return min(labels, key=lambda label: float(np.median(result.convergence_steps(label))))


def steps_ratio(
    above: tuple[SweepData, str], below: tuple[SweepData, str], level: float = 0.95
) -> Interval:
    """One protocol's median convergence step over another's, paired by seed."""
    medians = [resampled(result.convergence_steps(label)) for result, label in (above, below)]
    return censored_ratio(medians[0], medians[1], above[0].budget, level)


def mean_difference(first: np.ndarray, second: np.ndarray) -> Interval:
    return interval(resampled(first - second, np.mean))


def speeds_up(text: str, result: SweepData) -> Claim:
    """The best rate is picked from the data, so its interval allows for the number tried."""
    best, tried = fastest(result), len(resetting(result))
    measure = f"speedup at {best}, interval widened for {tried} rates"
    return above(text, measure, result.speedup(best, 1 - 0.05 / tried))


def falls_again(text: str, result: SweepData) -> Claim:
    best, highest = fastest(result), result.protocols[-1]
    ratio = steps_ratio((result, highest), (result, best))
    return above(text, f"steps at {highest} over steps at {best}", ratio)


def beats_search(text: str, results: Mapping[str, SweepData]) -> Claim:
    ratios = {
        f"{name} {label}".strip(): Interval(
            *np.divide(result.speedup(label), result.search_speedup(label)).tolist()
        )
        for name, result in results.items()
        for label in resetting(result)
    }
    return each_above(text, "learning speedup over search speedup", ratios)


Results = Mapping[str, SweepData]


@dataclass(frozen=True)
class Run:
    """The arguments of a sweep. Experiments that name the same folder share its replicates."""

    folder: str
    env: EnvLike
    protocols: tuple[Protocol | str, ...]
    env_kwargs: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    baseline_seeds: int | None = None  # The most that `none` is run on.


@dataclass(frozen=True)
class Experiment:
    name: str
    seeds: int  # The default.
    runs: Callable[[], dict[str, Run]]
    figure: Callable[[Results], Figure]
    claims: Callable[[Results], list[Claim]]
    table: Callable[[Results], list[dict[str, Any]]] | None = None


def stochastic(rates: Iterable[float]) -> tuple[str, ...]:
    return tuple(str(Stochastic(rate)) for rate in rates)


def sharp(rates: Iterable[float]) -> tuple[str, ...]:
    return tuple(str(Sharp.at_rate(rate)) for rate in rates)
