"""An experiment is data: some sweeps, a figure of them, and claims to check against them."""

import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from matplotlib.figure import Figure

from gym_resetting.analysis import intervals
from gym_resetting.analysis.intervals import Interval, interval, resampled
from gym_resetting.interop.naming import EnvLike
from gym_resetting.plots.grids import Lines
from gym_resetting.protocols import Protocol, Stochastic
from gym_resetting.sweeps.data import BASELINE, SweepData
from gym_resetting.sweeps.grids import arguments_at, points_of

FAILS, INCONCLUSIVE, HOLDS = _VERDICTS = "does not hold", "inconclusive", "holds"  # Worst first.
Results = Mapping[Any, SweepData]
Cases = Interval | Mapping[str, Interval]


@dataclass(frozen=True)
class Run:
    """The arguments of a sweep. Experiments that name the same folder share its replicates."""

    folder: str
    env: EnvLike
    protocols: tuple[Protocol | str, ...]
    env_kwargs: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    baseline_seeds: int | None = None  # The most that `none` is run on.

    def over(self, vary: Mapping[str, Any]) -> dict[Any, Self]:
        """A run for each point, as in `sweep_grid`. Its values are its key, and fill `folder`."""
        runs, key = {}, operator.itemgetter(*vary)
        for point in points_of(vary):
            settings = arguments_at(point, {"env_kwargs": self.env_kwargs, **self.settings})
            folder, kwargs = self.folder.format(*point.values()), settings.pop("env_kwargs")
            runs[key(point)] = replace(self, folder=folder, env_kwargs=kwargs, settings=settings)
        return runs


class Claim(NamedTuple):
    text: str
    measure: str
    number: Interval
    verdict: str


@dataclass(frozen=True)
class Experiment:
    name: str
    seeds: int  # The default.
    runs: Callable[[], dict[Any, Run]]
    figure: Callable[[Results], Figure]
    claims: Callable[[Results], Iterable[Claim]]
    table: Callable[[Results], Iterable[dict[str, Any]]] = lambda results: ()


def above(text: str, measure: str, cases: Cases, bound: float = 1.0) -> Claim:
    """Holds if the whole interval is above `bound`, and does not if the whole of it is below."""
    return _judge(text, measure, cases, lambda number: (number.low - bound, number.high - bound))


def below(text: str, measure: str, cases: Cases, bound: float = 1.0) -> Claim:
    return _judge(text, measure, cases, lambda number: (bound - number.high, bound - number.low))


def _judge(text: str, measure: str, cases: Cases, margins: Callable[[Interval], Any]) -> Claim:
    """A claim about several cases is as good as its worst one, which is the one reported."""
    if isinstance(cases, Interval):
        least, most = margins(cases)
        verdict = HOLDS if least > 0 else FAILS if most < 0 else INCONCLUSIVE
        return Claim(text, measure, cases, verdict)
    each = [_judge(text, f"{measure}; worst case {k}", n, margins) for k, n in cases.items()]
    empty = Claim(text, f"{measure}; no case", Interval(np.nan, np.nan, np.nan), INCONCLUSIVE)
    return min(each or [empty], key=lambda c: (_VERDICTS.index(c.verdict), margins(c.number)[0]))


def exactly(text: str, measure: str, value: float, is_true: bool) -> Claim:
    return Claim(text, measure, Interval(value, value, value), HOLDS if is_true else FAILS)


def speeds_up(text: str, result: SweepData) -> Claim:
    """The best rate is picked from the data, so its interval allows for the number tried."""
    best, tried = fastest(result), len(resetting(result))
    measure = f"speedup at {best}, interval widened for {tried} rates"
    return above(text, measure, result.speedup(best, 1 - 0.05 / tried))


def falls_again(text: str, result: SweepData) -> Claim:
    best, highest = fastest(result), result.protocols[-1]
    ratio = steps_ratio((result, highest), (result, best))
    return above(text, f"steps at {highest} over steps at {best}", ratio)


def beats_search(text: str, results: Results) -> Claim:
    ratios = {
        f"{name} {label}".strip(): Interval(*np.divide(speedup, result.search_speedup(label)))
        for name, result in results.items()
        for label, speedup in speedups(result).items()
    }
    return above(text, "learning speedup over search speedup", ratios)


def stochastic(rates: Iterable[float]) -> tuple[str, ...]:
    return tuple(str(Stochastic(rate)) for rate in rates)


def resetting(result: SweepData) -> list[str]:
    return [label for label in result.protocols if label != BASELINE]


def fastest(result: SweepData, labels: list[str] | None = None) -> str:
    return min(labels or resetting(result), key=lambda p: np.median(result.convergence_steps(p)))


def speedups(result: SweepData) -> dict[str, Interval]:
    return {label: result.speedup(label) for label in resetting(result)}


def median_steps(result: SweepData, label: str) -> Interval:
    return intervals.censored_interval(resampled(result.convergence_steps(label)), result.budget)


def steps_ratio(top: tuple[SweepData, str], bottom: tuple[SweepData, str]) -> Interval:
    """One protocol's median convergence step over another's, paired by seed."""
    first, second = (resampled(result.convergence_steps(label)) for result, label in (top, bottom))
    return intervals.censored_ratio(first, second, top[0].budget)


def mean_difference(first: np.ndarray, second: np.ndarray) -> Interval:
    return interval(resampled(first - second, np.mean))


def measured(results: Results, measure: Callable[[SweepData, str], Interval]) -> Lines:
    return {name: [measure(data, p) for p in data.protocols] for name, data in results.items()}
