"""The paper's main figure: stochastic resetting on GridWorld."""

import itertools

import numpy as np
from matplotlib.figure import Figure

from gym_resetting.analysis.intervals import interval, resampled
from gym_resetting.analysis.value_front import front_by_episode
from gym_resetting.experiments import base
from gym_resetting.experiments.base import Experiment, Results, Run, stochastic
from gym_resetting.plots import plot_heatmap, plot_speedup, style
from gym_resetting.plots.sweeps import draw_lines, rate_name
from gym_resetting.sweeps.data import SweepData

RATES = (0.0001, 0.0002, 0.0005, 0.001, 0.0015, 0.002, 0.003, 0.005, 0.0075, 0.01)
FEW_RATES = (0.0001, 0.0005, 0.001, 0.003, 0.005, 0.01)
MAX_EPISODES = 24
_EARLY_STEPS = 160_000


def grid_run(protocols: tuple[str, ...], size: int = 120, epsilon: float = 1.0) -> Run:
    folder = f"gridworld-{size}-epsilon-{epsilon:g}"
    return Run(
        folder, "gym_resetting/GridWorld-v0", protocols, {"size": size}, {"epsilon": epsilon}
    )


def fronts(result: SweepData, label: str) -> np.ndarray:
    """By replicate and episode count. A front that has reached the start stays there."""
    curves = result.curves(label)
    aligned = front_by_episode(curves.episodes, curves.front, MAX_EPISODES)
    return np.where(np.isnan(aligned) & (curves.front[:, -1:] == 0), 0, aligned)


def median_front(result: SweepData, label: str) -> np.ndarray:
    """The median of the replicates that got that far, or NaN where half or more did not."""
    return np.array(
        [
            np.nanmedian(column) if np.isnan(column).mean() < 0.5 else np.nan
            for column in fronts(result, label).T
        ]
    )


def _early_episodes(result: SweepData, label: str) -> np.ndarray:
    return result.curves(label).episodes[:, result.checkpoints <= _EARLY_STEPS].astype(float)


def _figure(results: Results) -> Figure:
    result = results["stochastic"]
    figure, (a, b, c, d) = style.panels(4)
    plot_heatmap(result, a)
    plot_speedup(result, b)
    rates = [result.rate(label) or 0 for label in result.protocols]
    counts = [_early_episodes(result, label)[:, -1] for label in result.protocols]
    style.draw_intervals(c, rates, [interval(resampled(n)) for n in counts], "median")
    style.draw_intervals(c, rates, [interval(resampled(n, np.mean)) for n in counts], "mean", 1)
    style.rate_axis(c, rates)
    c.set(
        ylabel=f"episodes in the first {min(_EARLY_STEPS, result.budget):,} steps", ylim=(0, None)
    )
    c.legend(frameon=False, fontsize="small")
    shown = result.select(stochastic(FEW_RATES)).protocols
    lines = {f"rate {rate_name(result, label)}": median_front(result, label) for label in shown}
    episodes = np.arange(MAX_EPISODES + 1)
    draw_lines(d, episodes, lines, "median value-front distance", "completed episodes")
    return figure


def _claims(results: Results) -> list[base.Claim]:
    result = results["stochastic"]
    labels = base.resetting(result)
    rates = np.array([result.rate(label) for label in labels])
    medians = np.array([resampled(result.convergence_steps(label)) for label in labels])
    search_peak = rates[np.argmax([result.search_speedup(label) for label in labels])]
    episodes = {label: _early_episodes(result, label)[:, -1] for label in result.protocols}
    moderate, highest = stochastic([search_peak])[0], labels[-1]
    # Past a replicate's last episode its front stands still, which counts against the claim.
    front = {
        label: np.fmin.accumulate(fronts(result, label), axis=1).mean(axis=1)
        for label in result.select(stochastic(FEW_RATES)).protocols
    }
    return [
        base.speeds_up("Resetting speeds up learning", result),
        base.falls_again("The speedup falls again at high rates", result),
        base.beats_search("Learning gains more than search at every rate", {"": result}),
        base.above(
            "Learning peaks at a higher rate than search",
            f"best learning rate over best search rate ({search_peak:g})",
            interval(rates[medians.argmin(axis=0)] / search_peak),
        ),
        base.each_above(
            "Moderate rates complete the most early episodes",
            f"mean episodes at {moderate} less those at the extremes",
            {
                label: base.mean_difference(episodes[moderate], episodes[label])
                for label in ("none", highest)
            },
            0,
        ),
        base.each_above(
            "Per episode, the front moves faster at each higher rate",
            f"fall in mean front distance over episodes 0 to {MAX_EPISODES}, from the rate before",
            {
                higher: base.mean_difference(front[lower], front[higher])
                for lower, higher in itertools.pairwise(front)
            },
            0,
        ),
    ]


GRIDWORLD = Experiment(
    "gridworld", 2048, lambda: {"stochastic": grid_run(stochastic(RATES))}, _figure, _claims
)
