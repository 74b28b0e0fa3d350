"""WindyCliff: resetting changes the speed of learning, and the discount changes the optimum."""

import functools

import gymnasium as gym
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gym_resetting.analysis.dynamic_programming import Solution, solve
from gym_resetting.analysis.intervals import Interval, interval, resampled
from gym_resetting.experiments import base
from gym_resetting.experiments.base import Experiment, Results, Run, stochastic
from gym_resetting.plots import plot_heatmap, plot_speedup, style
from gym_resetting.plots.analysis import draw_landmarks

_ENV = "gym_resetting/WindyCliff-v0"
_RATES = (0.0001, 0.0003, 0.0006, 0.001, 0.002, 0.003)
_GAMMAS = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.99)
_DRAWN_GAMMAS = (0.5, 0.7, 0.99)


def _runs() -> dict[str, Run]:
    return {
        f"{gamma:g}": Run(
            f"windycliff-gamma-{gamma:g}",
            _ENV,
            stochastic(_RATES) if gamma == 0.99 else (),
            settings={"gamma": gamma},
        )
        for gamma in _GAMMAS
    }


@functools.cache
def _optimum(gamma: float) -> Solution:
    return solve(_ENV, gamma)


def _discount_speedups(results: Results) -> dict[str, Interval]:
    reference = (results["0.99"], "none")
    return {f"gamma {g}": base.steps_ratio(reference, (results[g], "none")) for g in results}


def _draw_paths(ax: Axes) -> None:
    grid = gym.make(_ENV).get_wrapper_attr("grid")
    draw_landmarks(ax, grid)
    for gamma, colour, dashes in zip(_DRAWN_GAMMAS, style.COLOURS, ("-", "--", "-."), strict=False):
        rows, columns = np.divmod(_optimum(gamma).path, grid.width)
        label = f"gamma {gamma:g}: {_optimum(gamma).path_length} steps"
        ax.plot(columns, rows, dashes, color=colour, lw=2, label=label)
    ax.set(xlim=(grid.start[1] - 3, grid.goal[1] + 3), ylim=(grid.height - 0.5, grid.height - 16))
    ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    ax.legend(frameon=False, fontsize="small", loc="upper center")


def _figure(results: Results) -> Figure:
    figure, (a, b, c, d, e) = style.panels(5)
    plot_heatmap(results["0.99"], a)
    plot_speedup(results["0.99"], b)
    _draw_paths(c)
    d.plot(
        _GAMMAS, [_optimum(gamma).path_length for gamma in _GAMMAS], "o-", color=style.COLOURS[0]
    )
    d.set(xlabel="discount", ylabel="optimal path length")
    style.draw_intervals(e, _GAMMAS, list(_discount_speedups(results).values()), None)
    e.axhline(1, color="grey", lw=0.8, ls=":")
    e.set(
        xlabel="discount", ylabel="speedup over discount 0.99", ylim=b.get_ylim(), xlim=d.get_xlim()
    )
    return figure


def _claims(results: Results) -> list[base.Claim]:
    result = results["0.99"]
    labels, best = base.resetting(result), base.fastest(result)
    slowed = {label: result.speedup(label) for label in labels if result.search_speedup(label) < 1}
    lengths = np.array([_optimum(gamma).path_length for gamma in _GAMMAS])
    final = {p: resampled(result.curves(p).test_steps[:, -1]) for p in result.protocols}
    discount = _discount_speedups(results)
    del discount["gamma 0.99"]
    return [
        base.speeds_up("Resetting speeds up learning", result),
        base.beats_search("Learning gains more than search at every rate", {"": result}),
        base.each_above("Learning still gains at every rate that slows search", "speedup", slowed),
        base.below(
            "Resetting leaves the learned path as it is (within 5%)",
            f"relative change in final median test steps at {best}",
            interval(abs(final[best] / final["none"] - 1)),
            0.05,
        ),
        base.exactly(
            "The optimal path shortens as the discount rises",
            "steps lost from discount 0.3 to 0.99, with none regained",
            lengths[0] - lengths[-1],
            bool(np.all(np.diff(lengths) <= 0) and lengths[0] > lengths[-1]),
        ),
        base.each_below("No discount speeds up learning (by 10%)", "speedup", discount, 1.1),
    ]


WINDYCLIFF = Experiment("windycliff", 2048, _runs, _figure, _claims)
