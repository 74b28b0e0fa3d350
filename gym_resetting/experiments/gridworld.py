"""Stochastic resetting on GridWorld: the main figure, then other sizes, envelopes and epsilons."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gym_resetting.analysis.intervals import interval, resampled
from gym_resetting.analysis.value_front import front_by_episode
from gym_resetting.experiments import base
from gym_resetting.experiments.base import Claim, Experiment, Results, Run, above, stochastic
from gym_resetting.plots import plot_heatmap, plot_speedup, style
from gym_resetting.plots.grids import draw_by_rate, plot_grid
from gym_resetting.plots.sweeps import draw_lines, rate_name
from gym_resetting.sweeps.data import SweepData

RATES = (0.0001, 0.0002, 0.0005, 0.001, 0.0015, 0.002, 0.003, 0.005, 0.0075, 0.01)
EPISODES = np.arange(25)  # The counts at which the front is read.
_FEW_RATES = (0.0001, 0.0005, 0.001, 0.003, 0.005, 0.01)
_SIZES, _ENVELOPES, _EPSILONS = (60, 120), (1.1, 1.5, 2.0), (0.6, 0.8, 1.0)
_ENV, _OPTIMAL_STEPS, _EARLY_STEPS = "gym_resetting/GridWorld-v0", 40, 160_000


def grid_runs(protocols: tuple[str, ...], sizes: Iterable[int], *epsilons: float) -> dict[Any, Run]:
    run = Run("gridworld-{}-epsilon-{:g}", _ENV, protocols)
    return run.over({"env_kwargs.size": sizes, "epsilon": epsilons})


def fronts(result: SweepData, label: str) -> np.ndarray:
    """By replicate and episode count. A front that has reached the start stays there."""
    curves = result.curves(label)
    aligned = front_by_episode(curves.episodes, curves.front, EPISODES[-1])
    return np.where(np.isnan(aligned) & (curves.front[:, -1:] == 0), 0, aligned)


def median_front(result: SweepData, label: str) -> np.ndarray:
    """The median of the replicates that got that far, or NaN where half or more did not."""
    columns = fronts(result, label).T
    return np.array([np.nanmedian(c) if np.isnan(c).mean() < 0.5 else np.nan for c in columns])


def _early_episodes(result: SweepData, label: str) -> np.ndarray:
    return result.curves(label).episodes[:, result.checkpoints <= _EARLY_STEPS][:, -1].astype(float)


def _main_figure(results: Results) -> Figure:
    result = results[120, 1]
    figure, (a, b, c, d) = style.panels(4)
    plot_heatmap(result, a)
    plot_speedup(result, b)
    counts = [_early_episodes(result, label) for label in result.protocols]
    medians = [interval(resampled(count)) for count in counts]
    means = [interval(resampled(count, np.mean)) for count in counts]
    ylabel = f"episodes in the first {min(_EARLY_STEPS, result.budget):,} steps"
    draw_by_rate(c, RATES, {"median": medians, "mean": means}, ylabel)
    shown = result.select(stochastic(_FEW_RATES)).protocols
    lines = {rate_name(result, label, "rate "): median_front(result, label) for label in shown}
    draw_lines(d, EPISODES, lines, "median value-front distance", "completed episodes")
    style.legend(d)
    return figure


def _main_claims(results: Results) -> Iterator[Claim]:
    result = results[120, 1]
    yield base.speeds_up("Resetting speeds up learning", result)
    yield base.falls_again("The speedup falls again at high rates", result)
    yield base.beats_search("Learning gains more than search at every rate", {"": result})

    labels = base.resetting(result)
    moderate = max(labels, key=result.search_speedup)
    medians = [resampled(result.convergence_steps(label)) for label in labels]
    peaks = np.take(RATES, np.argmin(medians, axis=0)) / (rate := RATES[labels.index(moderate)])
    measure = f"best learning rate over best search rate ({rate:g})"
    yield above("Learning peaks at a higher rate than search", measure, interval(peaks))

    episodes = {label: _early_episodes(result, label) for label in result.protocols}
    gains = {p: base.mean_difference(episodes[moderate], episodes[p]) for p in ("none", labels[-1])}
    measure = f"mean episodes at {moderate} less those at the extremes"
    yield above("Moderate rates complete the most early episodes", measure, gains, 0)

    # Past a replicate's last episode its front stands still, which counts against the claim.
    shown = result.select(stochastic(_FEW_RATES)).protocols
    front = {p: np.fmin.accumulate(fronts(result, p), axis=1).mean(axis=1) for p in shown}
    falls = {b: base.mean_difference(front[a], front[b]) for a, b in itertools.pairwise(shown)}
    measure = f"fall in mean front distance over episodes 0 to {EPISODES[-1]}, from the rate before"
    yield above("Per episode, the front moves faster at each higher rate", measure, falls, 0)


def _by_envelope(results: Results, size: int) -> Results:
    result = results[size, 1]
    return {f"envelope {e:g}": result.select(target_steps=e * _OPTIMAL_STEPS) for e in _ENVELOPES}


def _by_epsilon(results: Results, size: int) -> Results:
    return {f"epsilon {epsilon:g}": results[size, epsilon] for epsilon in _EPSILONS}


def _draw_steps(axes: list[Axes], results: Results, by: Callable[[Results, int], Results]) -> None:
    for ax, size in zip(axes, _SIZES, strict=True):
        lines = base.measured(by(results, size), base.median_steps)
        draw_by_rate(ax, _FEW_RATES, lines, "median convergence step").set_title(f"size {size}")
        style.count_ticks(ax.yaxis)


def _thresholds_figure(results: Results) -> Figure:
    figure, axes = style.panels(2)
    _draw_steps(axes, results, _by_envelope)
    return figure


def _thresholds_claims(results: Results) -> Iterator[Claim]:
    ends = {
        f"{name}, {end}": base.steps_ratio((result, end), (result, base.fastest(result)))
        for name, result in _by_envelope(results, 120).items()
        for end in (result.protocols[0], result.protocols[-1])
    }
    measure = "steps at an end of the range over steps at the best rate"
    yield above("At size 120 the best rate is intermediate under every envelope", measure, ends)

    small = _by_envelope(results, 60).items()
    speedups = {f"{name}, {p}": n for name, data in small for p, n in base.speedups(data).items()}
    yield base.below("At size 60 every rate slows learning", "speedup", speedups)


def _epsilon_figure(results: Results) -> Figure:
    figure, axes = style.panels(4)
    _draw_steps(axes[:2], results, _by_epsilon)
    for ax, size in zip(axes[2:], _SIZES, strict=True):
        searches = [*map(results[size, 1].search_speedup, ["none", *stochastic(_FEW_RATES)])]
        ax.plot([0, *_FEW_RATES], searches, "x--", color="dimgrey", label="random search", zorder=3)
        plot_grid(_by_epsilon(results, size), "", ax).set_title(f"size {size}")
    return figure


def _epsilon_claims(results: Results) -> Iterator[Claim]:
    slower = {
        f"size {size}, {name}, {p}": base.steps_ratio((result, p), (results[size, 1], p))
        for size in _SIZES
        for name, result in [*_by_epsilon(results, size).items()][:-1]
        for p in ("none", "stochastic:0.001")
    }
    yield above("Epsilon 1 converges fastest", "steps over those at epsilon 1", slower)

    small = results[60, 1]
    best = max(map(small.search_speedup, base.resetting(small)))
    yield base.exactly("At size 60 resetting slows search", "best search speedup", best, best < 1)
    yield base.beats_search("At size 60 learning suffers less than search", {"epsilon 1": small})

    large, middle = _by_epsilon(results, 120), stochastic(_FEW_RATES[1:4])
    text = "At size 120 and middle rates, learning gains more than search at every epsilon"
    yield base.beats_search(text, {name: result.select(middle) for name, result in large.items()})


_MAIN = grid_runs(stochastic(RATES), [120], 1.0)
_runs = functools.partial(grid_runs, stochastic(_FEW_RATES), _SIZES)
GRIDWORLD = Experiment("gridworld", 2048, lambda: _MAIN, _main_figure, _main_claims)
VARIANTS = (
    Experiment("thresholds", 2048, lambda: _runs(1.0), _thresholds_figure, _thresholds_claims),
    Experiment("exploration", 2048, lambda: _runs(*_EPSILONS), _epsilon_figure, _epsilon_claims),
)
