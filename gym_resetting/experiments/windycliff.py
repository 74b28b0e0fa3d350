"""WindyCliff: resetting changes the speed of learning, and the discount changes the optimum."""

import dataclasses
import functools
from collections.abc import Iterator

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from gym_resetting.analysis.dynamic_programming import solve
from gym_resetting.analysis.intervals import Interval, interval, resampled
from gym_resetting.experiments import base
from gym_resetting.experiments.base import Claim, Experiment, Results, Run, below, stochastic
from gym_resetting.plots import plot_heatmap, plot_speedup, style
from gym_resetting.plots.analysis import draw_landmarks

_ENV = "gym_resetting/WindyCliff-v0"
_RATES = (0.0001, 0.0003, 0.0006, 0.001, 0.002, 0.003)
_GAMMAS = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.99)
_DRAWN_GAMMAS = {0.5: "-", 0.7: "--", 0.99: "-."}
_optimum = functools.cache(functools.partial(solve, _ENV))


def _runs() -> dict[float, Run]:
    runs = Run("windycliff-gamma-{}", _ENV, ()).over({"gamma": _GAMMAS})
    return runs | {0.99: dataclasses.replace(runs[0.99], protocols=stochastic(_RATES))}


def _discount_speedups(results: Results) -> dict[str, Interval]:
    reference = (results[0.99], "none")
    return {f"gamma {g}": base.steps_ratio(reference, (results[g], "none")) for g in results}


def _figure(results: Results) -> Figure:
    figure, (a, b, c, d, e) = style.panels(5)
    plot_heatmap(results[0.99], a)
    plot_speedup(results[0.99], b)

    grid = gym.make(_ENV).get_wrapper_attr("grid")
    draw_landmarks(c, grid)
    for (gamma, dashes), colour in zip(_DRAWN_GAMMAS.items(), style.COLOURS, strict=False):
        rows, columns = np.divmod(_optimum(gamma).path, grid.width)
        label = f"gamma {gamma}: {_optimum(gamma).path_length} steps"
        c.plot(columns, rows, dashes, color=colour, lw=2, label=label)
    c.set(xlim=(columns[0] - 3, columns[-1] + 3), ylim=(grid.height - 0.5, grid.height - 16))
    c.locator_params("y", integer=True)
    style.legend(c)

    d.plot(_GAMMAS, [_optimum(g).path_length for g in _GAMMAS], "o-", color=style.COLOURS[0])
    d.set(xlabel="discount", ylabel="optimal path length")
    style.draw_intervals(e, _GAMMAS, list(_discount_speedups(results).values()), None)
    e.axhline(1, **style.GUIDE)
    e.set(xlabel="discount", xlim=d.get_xlim())
    e.set(ylabel="speedup over discount 0.99", ylim=b.get_ylim())
    return figure


def _claims(results: Results) -> Iterator[Claim]:
    result = results[0.99]
    yield base.speeds_up("Resetting speeds up learning", result)
    yield base.beats_search("Learning gains more than search at every rate", {"": result})

    slowed = {p: n for p, n in base.speedups(result).items() if result.search_speedup(p) < 1}
    yield base.above("Learning still gains at every rate that slows search", "speedup", slowed)

    best = base.fastest(result)
    final, without = (resampled(result.curves(p).test_steps[:, -1]) for p in (best, "none"))
    change = interval(abs(final / without - 1))
    measure = f"relative change in final median test steps at {best}"
    yield below("Resetting leaves the learned path as it is (within 5%)", measure, change, 0.05)

    lost = -np.diff([_optimum(gamma).path_length for gamma in _GAMMAS])
    text = "The optimal path shortens as the discount rises"
    measure = "steps lost from discount 0.3 to 0.99, with none regained"
    yield base.exactly(text, measure, lost.sum(), bool(lost.min() >= 0 and lost.any()))

    others = {name: n for name, n in _discount_speedups(results).items() if name != "gamma 0.99"}
    yield below("No discount speeds up learning (by 10%)", "speedup", others, 1.1)


WINDYCLIFF = Experiment("windycliff", 2048, _runs, _figure, _claims)
