"""DQN on MountainCar at many seeds, measuring nothing but each run's first success."""

import dataclasses

from matplotlib.figure import Figure

from gym_resetting.experiments import base, mountaincar
from gym_resetting.experiments.base import Experiment, Results, Run, stochastic
from gym_resetting.plots import plot_curves, plot_speedup, style

_SCALED = "extended track, sparse, scaled inputs"
_SCALED_RATES = (0.001, 0.003)


def _quick(run: Run, suffix: str = "", **env_kwargs: str) -> Run:
    return dataclasses.replace(
        run,
        folder=f"{run.folder}{suffix}-quick",
        env_kwargs=run.env_kwargs | env_kwargs,
        settings=run.settings | {"quick": True},
    )


def _main_runs() -> dict[str, Run]:
    return {name: _quick(run) for name, run in mountaincar.MOUNTAINCAR.runs().items()}


def _control_runs() -> dict[str, Run]:
    scaled = _quick(mountaincar.car_run(stochastic(_SCALED_RATES)), "-scaled", observation="scaled")
    papers = mountaincar.CONTROLS.runs()
    return {name: _quick(run) for name, run in papers.items()} | {_SCALED: scaled}


def _figure(results: Results) -> Figure:
    figure, axes = style.panels(2 * len(results))
    # A rate keeps its colour in every row, whichever other rates that row has.
    rates = sorted({result.rate(p) or 0 for result in results.values() for p in result.protocols})
    colours = dict(zip(rates, style.ordered_colours(len(rates)), strict=True))
    for row, (name, result) in enumerate(results.items()):
        ax = plot_curves(result, axes[2 * row])
        for line, label in zip(ax.lines, result.protocols, strict=True):
            line.set(color=colours[result.rate(label) or 0], label=label)
        ax.legend(frameon=False, fontsize="small")
        ax.set_title(name)
        plot_speedup(result, axes[2 * row + 1])
    return figure


def _main_claims(results: Results) -> list[base.Claim]:
    (result,) = results.values()
    return [
        base.speeds_up("Resetting gets within 200 steps earlier", result),
        base.falls_again("The highest rate is slower than the best", result),
    ]


def _control_claims(results: Results) -> list[base.Claim]:
    papers = {name: result for name, result in results.items() if name != _SCALED}
    still_helps = base.speeds_up("Resetting still helps with scaled inputs", results[_SCALED])
    return [*mountaincar.CONTROLS.claims(papers), still_helps]


FIRST_SUCCESS = Experiment("first-success", 256, _main_runs, _figure, _main_claims)
FIRST_SUCCESS_CONTROLS = Experiment(
    "first-success-controls", 128, _control_runs, _figure, _control_claims
)
