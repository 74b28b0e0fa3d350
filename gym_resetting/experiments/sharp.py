"""Sharp against stochastic resetting on GridWorld, and the mechanism behind the difference."""

from collections.abc import Iterator

import numpy as np
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from gym_resetting.analysis.intervals import censored_interval, censored_ratio, interval, resampled
from gym_resetting.experiments import base
from gym_resetting.experiments.base import Claim, Experiment, Results, above, stochastic
from gym_resetting.experiments.gridworld import EPISODES, RATES, grid_runs, median_front
from gym_resetting.plots import plot_heatmap, style
from gym_resetting.plots.grids import draw_by_rate
from gym_resetting.plots.sweeps import draw_rows
from gym_resetting.protocols import Sharp, Stochastic
from gym_resetting.sweeps.data import SweepData

_LOW_RATES, _HIGH_RATES = 0.001, 0.005  # Up to the first, and from the second.
_PERIODS = tuple(str(Sharp.at_rate(rate)) for rate in RATES)
_KINDS = {"stochastic": stochastic(RATES), "sharp": _PERIODS}
_RUNS = {kind: grid_runs(protocols, [120], 1.0)[120, 1] for kind, protocols in _KINDS.items()}


def _third_episode(result: SweepData, label: str) -> np.ndarray:
    """The resampled median step of the third completed episode."""
    return resampled(result.first_step(result.curves(label).episodes >= 3))


def _episodes_to_arrive(result: SweepData) -> list[np.ndarray]:
    """For each protocol, each replicate's least episode count at which its aligned front is 0.

    That is the episode under way when the front arrived: one more than were complete before.
    """
    arrivals = []
    for curves in map(result.curves, result.protocols):
        arrived = curves.front == 0
        before = np.where(np.logical_or.accumulate(arrived, axis=1), -1, curves.episodes)
        arrivals.append(np.where(arrived.any(axis=1), before.max(axis=1) + 1, np.inf))
    return arrivals


def _figure(results: Results) -> Figure:
    result = results["sharp"]
    figure, (a, b, c, d, e, f) = style.panels(6)
    plot_heatmap(result, a)
    b.axhline(1, **style.GUIDE)
    draw_by_rate(b, RATES, base.measured(results, SweepData.speedup), "learning speedup")

    done = [np.median(result.curves(label).episodes, axis=0) for label in result.protocols]
    draw_rows(c, result, result.checkpoints, done, "median completed episodes", norm=SymLogNorm(1))
    third = base.measured(results, lambda r, p: censored_interval(_third_episode(r, p), r.budget))
    d.set_yscale("log")
    draw_by_rate(d, RATES, third, "steps to the third episode")
    style.count_ticks(d.yaxis)
    d.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))

    front = [median_front(result, label) for label in result.protocols]
    draw_rows(e, result, EPISODES, front, "median value-front distance")
    e.set_xlabel("completed episodes")
    arrive = {k: [interval(resampled(n)) for n in _episodes_to_arrive(results[k])] for k in results}
    draw_by_rate(f, RATES, arrive, "episodes until the front reaches the start")

    for ax, beside in ((c, third), (e, arrive)):  # The medians again, as a staircase.
        x = np.repeat([each.value for each in beside["sharp"]], 2)
        y = np.repeat(np.arange(len(RATES) + 2) - 0.5, 2)[1:-1]
        for colour, width in (("black", 3), ("white", 1.3)):
            ax.plot(x, y, color=colour, lw=width, scalex=False, scaley=False)
    for ax in (a, c, e):
        ax.set_ylabel("sharp reset rate, 1 / period")
    return figure


def _band_width(result: SweepData) -> np.ndarray:
    """Resampled decades of rate over which the speedup is at least half of its peak."""
    fine = np.log10(np.geomspace(RATES[0], RATES[-1], 401))
    speeds = np.array([1 / resampled(result.convergence_steps(p)) for p in base.resetting(result)])
    curves = np.array([np.interp(fine, np.log10(RATES), draw) for draw in speeds.T])
    return (curves >= curves.max(axis=1, keepdims=True) / 2).mean(axis=1) * np.ptp(fine)


def _claims(results: Results) -> Iterator[Claim]:
    random, fixed = results["stochastic"], results["sharp"]
    peaks = (random, base.fastest(random)), (fixed, base.fastest(fixed))
    measure = f"steps at {peaks[0][1]} over steps at {peaks[1][1]}"
    yield above("Sharp resetting has the higher peak", measure, base.steps_ratio(*peaks))

    narrower = interval(_band_width(random) - _band_width(fixed))
    measure = "decades of rate above half the peak, stochastic less sharp"
    yield above("Its optimum is narrower", measure, narrower, 0)

    pairs = {r: ((fixed, str(Sharp.at_rate(r))), (random, str(Stochastic(r)))) for r in RATES}
    measure, slower = "sharp steps over stochastic steps", base.steps_ratio(*pairs[_HIGH_RATES])
    yield above("It falls off more steeply", f"{measure} at rate {_HIGH_RATES}", slower)

    third = {r: (_third_episode(*a), _third_episode(*b)) for r, (a, b) in pairs.items()}
    low = {f"rate {r}": censored_ratio(*third[r], fixed.budget) for r in RATES if r <= _LOW_RATES}
    high = {f"rate {r}": censored_ratio(*third[r], fixed.budget) for r in RATES if r >= _HIGH_RATES}
    yield base.below("It completes a third episode sooner at low and middle rates", measure, low)
    yield above("It completes a third episode later at high rates", measure, high)

    # Where a front never arrived its count is unknown, so those rates cannot be compared.
    counts = zip(RATES, *(_episodes_to_arrive(data)[1:] for data in (random, fixed)), strict=True)
    saved = {f"rate {r}": base.mean_difference(*n) for r, *n in counts if np.isfinite(n).all()}
    measure = f"mean episodes saved, at the {len(saved)} rates where every front arrived"
    yield above("Its front reaches the start in fewer episodes at every rate", measure, saved, 0)


SHARP = Experiment("sharp", 2048, lambda: _RUNS, _figure, _claims)
