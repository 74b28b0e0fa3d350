"""Sharp against stochastic resetting on GridWorld, and the mechanism behind the difference."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from gym_resetting.analysis.intervals import (
    Interval,
    censored_interval,
    censored_ratio,
    interval,
    resampled,
)
from gym_resetting.experiments import base
from gym_resetting.experiments.base import Experiment, Results, Run, sharp, stochastic
from gym_resetting.experiments.gridworld import MAX_EPISODES, RATES, grid_run, median_front
from gym_resetting.plots import plot_heatmap, style
from gym_resetting.plots.sweeps import draw_rows
from gym_resetting.sweeps.data import SweepData

_LOW_RATES, _HIGH_RATES = 0.001, 0.005  # Up to the first, and from the second.


def _runs() -> dict[str, Run]:
    return {"stochastic": grid_run(stochastic(RATES)), "sharp": grid_run(sharp(RATES))}


def _third_episode(result: SweepData) -> list[np.ndarray]:
    """For each protocol, the resampled median step of the third completed episode."""
    steps = (result.first_step(result.curves(label).episodes >= 3) for label in result.protocols)
    return [resampled(replicates) for replicates in steps]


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


def _overlay(ax: Axes, positions: list[float]) -> None:
    x = np.repeat(np.where(np.isfinite(positions), positions, np.nan), 2)
    y = np.repeat(np.arange(len(positions) + 1) - 0.5, 2)[1:-1]
    ax.plot(x, y, color="black", lw=3, scalex=False, scaley=False)
    ax.plot(x, y, color="white", lw=1.3, scalex=False, scaley=False)


def _figure(results: Results) -> Figure:
    result = results["sharp"]
    figure, (a, b, c, d, e, f) = style.panels(6)
    plot_heatmap(result, a)
    third = {name: _third_episode(data) for name, data in results.items()}
    arrive = {name: [*map(resampled, _episodes_to_arrive(data))] for name, data in results.items()}
    for index, (name, data) in enumerate(results.items()):
        speedups = [data.speedup(label) for label in data.protocols]
        for ax, points in (
            (b, speedups),
            (d, (censored_interval(draws, data.budget) for draws in third[name])),
            (f, map(interval, arrive[name])),
        ):
            style.draw_intervals(ax, [0, *RATES], list(points), name, index)
    b.axhline(1, color="grey", lw=0.8, ls=":")
    b.set(ylabel="learning speedup", ylim=(0, None))
    d.set(ylabel="steps to the third episode", yscale="log")
    style.count_ticks(d.yaxis)
    d.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    f.set(ylabel="episodes until the front reaches the start", ylim=(0, None))
    for ax in (b, d, f):
        style.rate_axis(ax, [0, *RATES])
        ax.legend(frameon=False, fontsize="small")

    episodes = [np.median(result.curves(label).episodes, axis=0) for label in result.protocols]
    draw_rows(
        c, result, result.checkpoints, episodes, "median completed episodes", norm=SymLogNorm(1)
    )
    _overlay(c, [draws[0] for draws in third["sharp"]])
    front = [median_front(result, label) for label in result.protocols]
    counts = np.arange(MAX_EPISODES + 1)
    draw_rows(e, result, counts, front, "median value-front distance", "completed episodes")
    _overlay(e, [draws[0] for draws in arrive["sharp"]])
    for ax in (a, c, e):
        ax.set_ylabel("sharp reset rate, 1 / period")
    return figure


def _band_width(result: SweepData) -> np.ndarray:
    """Resampled decades of rate over which the speedup is at least half of its peak."""
    fine = np.log10(np.geomspace(RATES[0], RATES[-1], 401))
    speeds = np.array([1 / resampled(result.convergence_steps(p)) for p in base.resetting(result)])
    curves = np.array([np.interp(fine, np.log10(RATES), draw) for draw in speeds.T])
    return (curves >= curves.max(axis=1, keepdims=True) / 2).mean(axis=1) * np.ptp(fine)


def _claims(results: Results) -> list[base.Claim]:
    random, fixed = results["stochastic"], results["sharp"]
    peaks = (random, base.fastest(random)), (fixed, base.fastest(fixed))
    rates = [f"rate {rate:g}" for rate in RATES]
    high = [index for index, rate in enumerate(RATES) if rate >= _HIGH_RATES]
    slower = [
        base.steps_ratio((fixed, first), (random, second))
        for first, second in zip(sharp(RATES), stochastic(RATES), strict=True)
    ]
    third: list[Interval] = [
        censored_ratio(first, second, fixed.budget)
        for first, second in zip(_third_episode(fixed)[1:], _third_episode(random)[1:], strict=True)
    ]
    # Where a front never arrived its count is unknown, so those rates cannot be compared.
    arrivals = zip(
        rates, _episodes_to_arrive(random)[1:], _episodes_to_arrive(fixed)[1:], strict=True
    )
    saved = {
        rate: base.mean_difference(first, second)
        for rate, first, second in arrivals
        if np.isfinite([first, second]).all()
    }
    return [
        base.above(
            "Sharp resetting has the higher peak",
            f"steps at {peaks[0][1]} over steps at {peaks[1][1]}",
            base.steps_ratio(*peaks),
        ),
        base.above(
            "Its optimum is narrower",
            "decades of rate above half the peak, stochastic less sharp",
            interval(_band_width(random) - _band_width(fixed)),
            0,
        ),
        base.above(
            "It falls off more steeply",
            f"sharp steps over stochastic steps at {rates[high[0]]}",
            slower[high[0]],
        ),
        base.each_below(
            "It completes a third episode sooner at low and middle rates",
            "sharp steps over stochastic steps",
            {rates[i]: third[i] for i, rate in enumerate(RATES) if rate <= _LOW_RATES},
        ),
        base.each_above(
            "It completes a third episode later at high rates",
            "sharp steps over stochastic steps",
            {rates[i]: third[i] for i in high},
        ),
        base.each_above(
            "Its front reaches the start in fewer episodes at every rate",
            f"mean episodes saved, at the {len(saved)} rates where every front arrived",
            saved,
            0,
        ),
    ]


SHARP = Experiment("sharp", 2048, _runs, _figure, _claims)
