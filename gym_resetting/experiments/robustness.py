"""The GridWorld result at two sizes: under other envelopes, and other exploration rates."""

from collections.abc import Mapping

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gym_resetting.analysis.intervals import censored_interval, resampled
from gym_resetting.experiments import base
from gym_resetting.experiments.base import Experiment, Results, Run, stochastic
from gym_resetting.experiments.gridworld import FEW_RATES, grid_run
from gym_resetting.plots import style
from gym_resetting.sweeps.data import SweepData

_SIZES = (60, 120)
_ENVELOPES = (1.1, 1.5, 2.0)
_EPSILONS = (0.6, 0.8, 1.0)
_OPTIMAL_STEPS = 40
_RATES = [0, *FEW_RATES]


def _runs(epsilons: tuple[float, ...]) -> dict[str, Run]:
    return {
        f"{size}/{epsilon:g}": grid_run(stochastic(FEW_RATES), size, epsilon)
        for size in _SIZES
        for epsilon in epsilons
    }


def _by_envelope(results: Results, size: int) -> dict[str, SweepData]:
    result = results[f"{size}/1"]
    return {f"envelope {e:g}": result.select(target_steps=e * _OPTIMAL_STEPS) for e in _ENVELOPES}


def _by_epsilon(results: Results, size: int) -> dict[str, SweepData]:
    return {f"epsilon {epsilon:g}": results[f"{size}/{epsilon:g}"] for epsilon in _EPSILONS}


def _draw_steps(ax: Axes, variants: Mapping[str, SweepData], size: int) -> None:
    for index, (name, result) in enumerate(variants.items()):
        medians = (resampled(result.convergence_steps(p)) for p in result.protocols)
        steps = [censored_interval(draws, result.budget) for draws in medians]
        style.draw_intervals(ax, _RATES, steps, name, index)
    style.count_ticks(ax.yaxis)
    _finish(ax, "median convergence step", size)


def _finish(ax: Axes, ylabel: str, size: int) -> None:
    style.rate_axis(ax, _RATES)
    ax.set(ylabel=ylabel, ylim=(0, None), title=f"size {size}")
    ax.legend(frameon=False, fontsize="small")


def _thresholds_figure(results: Results) -> Figure:
    figure, axes = style.panels(2)
    for ax, size in zip(axes, _SIZES, strict=True):
        _draw_steps(ax, _by_envelope(results, size), size)
    return figure


def _thresholds_claims(results: Results) -> list[base.Claim]:
    large, small = _by_envelope(results, 120), _by_envelope(results, 60)
    optimum = {
        f"{name}, {edge}": base.steps_ratio((result, edge), (result, base.fastest(result)))
        for name, result in large.items()
        for edge in (result.protocols[0], result.protocols[-1])
    }
    speedups = {
        f"{name}, {label}": result.speedup(label)
        for name, result in small.items()
        for label in base.resetting(result)
    }
    return [
        base.each_above(
            "At size 120 the best rate is intermediate under every envelope",
            "steps at an end of the range over steps at the best rate",
            optimum,
        ),
        base.each_below("At size 60 every rate slows learning", "speedup", speedups),
    ]


def _exploration_figure(results: Results) -> Figure:
    figure, axes = style.panels(4)
    for top, bottom, size in zip(axes[:2], axes[2:], _SIZES, strict=True):
        variants = _by_epsilon(results, size)
        _draw_steps(top, variants, size)
        for index, (name, result) in enumerate(variants.items()):
            speedups = [result.speedup(label) for label in result.protocols]
            style.draw_intervals(bottom, _RATES, speedups, name, index)
        searches = [result.search_speedup(label) for label in result.protocols]
        bottom.plot(_RATES, searches, "x--", color="dimgrey", label="random search")
        bottom.axhline(1, color="grey", lw=0.8, ls=":")
        _finish(bottom, "speedup over no resetting", size)
    return figure


def _exploration_claims(results: Results) -> list[base.Claim]:
    slower = {
        f"size {size}, epsilon {epsilon:g}, {label}": base.steps_ratio(
            (results[f"{size}/{epsilon:g}"], label), (results[f"{size}/1"], label)
        )
        for size in _SIZES
        for epsilon in _EPSILONS[:-1]
        for label in ("none", *stochastic([0.001]))
    }
    small = results["60/1"]
    search = max(small.search_speedup(label) for label in base.resetting(small))
    return [
        base.each_above("Epsilon 1 converges fastest", "steps over those at epsilon 1", slower),
        base.exactly(
            "At size 60 resetting slows search", "best search speedup", search, search < 1
        ),
        base.beats_search("At size 60 learning suffers less than search", {"epsilon 1": small}),
        base.beats_search(
            "At size 120 and middle rates, learning gains more than search at every epsilon",
            {
                name: result.select(stochastic(FEW_RATES[1:4]))
                for name, result in _by_epsilon(results, 120).items()
            },
        ),
    ]


THRESHOLDS = Experiment(
    "thresholds", 2048, lambda: _runs((1.0,)), _thresholds_figure, _thresholds_claims
)
EXPLORATION = Experiment(
    "exploration", 2048, lambda: _runs(_EPSILONS), _exploration_figure, _exploration_claims
)
