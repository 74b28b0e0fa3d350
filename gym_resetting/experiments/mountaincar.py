"""DQN on MountainCar: the extended track with the sparse reward, and the three controls.

Each is run with whole curves, and at many more seeds for the first success alone.
"""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from gym_resetting.experiments import base
from gym_resetting.experiments.base import Claim, Experiment, Results, Run, stochastic
from gym_resetting.plots import plot_curves, plot_speedup, style
from gym_resetting.plots.sweeps import draw_lines, rate_name
from gym_resetting.sweeps.data import SweepData

_ENV = "gym_resetting/MountainCarExtended-v0"
_RATES, _CONTROL_RATES = stochastic((0.0001, 0.001, 0.003, 0.01)), stochastic((0.0001, 0.001))
_INTERMEDIATE = "stochastic:0.001"
_TRACKS = {"extended": -1.7, "standard": -1.2}
_CONTROLS = (("extended", "step_penalty"), ("standard", "sparse"), ("standard", "step_penalty"))
_SCALED = "extended track, sparse, scaled inputs"
_WINDOW = 10  # Checkpoints averaged in the figures. The claims use the raw curves.
_NEGLIGIBLE_GAIN = 1.2


def _run(protocols: tuple[str, ...], track: str, reward: str, quick: bool, **more: str) -> Run:
    folder = "-".join(["mountaincar", track, reward, *more.values()]) + "-quick" * quick
    kwargs = {"min_position": _TRACKS[track], "reward": reward, **more}
    return Run(folder, _ENV, protocols, kwargs, {"agent": "dqn", "quick": quick})


def main_runs(*more: str, quick: bool = False) -> dict[str, Run]:
    """The paper's rates, and these protocols too."""
    return {"extended track, sparse": _run((*_RATES, *more), "extended", "sparse", quick)}


def _controls(quick: bool = False) -> dict[str, Run]:
    names = {"{} track, {}".format(*task).replace("_", " "): task for task in _CONTROLS}
    return {name: _run(_CONTROL_RATES, *task, quick) for name, task in names.items()}


def _quick_controls() -> dict[str, Run]:
    scaled = _run(_RATES[1:3], "extended", "sparse", quick=True, observation="scaled")
    return _controls(quick=True) | {_SCALED: scaled}


def _solved(result: SweepData, label: str) -> np.ndarray:
    return result.target.is_met(result.curves(label).test_steps)


def _smooth(curve: np.ndarray) -> np.ndarray:
    window = min(_WINDOW, len(curve))
    return np.convolve(curve, np.ones(window) / window, "valid")


def curves_figure(results: Results) -> Figure:
    figure, axes = style.panels(3 * len(results), columns=3)
    for row, (title, result) in enumerate(results.items()):
        (a, b, c), steps = axes[3 * row : 3 * row + 3], result.checkpoints
        shares = {p: _smooth(_solved(result, p).mean(axis=0)) for p in result.protocols}
        solved = {rate_name(result, p, "rate "): share for p, share in shares.items()}
        draw_lines(a, _smooth(steps), solved, "fraction within 200 steps")
        a.set(ylim=(0, 1.02), title=f"{title}, {len(result.seeds('none'))} seeds")
        style.legend(a)
        medians = {p: np.exp(_smooth(np.log(result.median_curve(p)))) for p in result.protocols}
        draw_lines(b, _smooth(steps), medians, "median test steps")
        b.set(ylim=(70, 14_000), yscale="log")
        goals = {p: np.median(result.curves(p).episodes, axis=0) for p in result.protocols}
        draw_lines(c, steps, goals, "median goals reached")
    return figure


def _quick_figure(results: Results) -> Figure:
    figure, axes = style.panels(2 * len(results))
    # A rate keeps its colour in every row, whichever other rates that row has.
    rates = sorted({result.rate(p) or 0 for result in results.values() for p in result.protocols})
    colours = dict(zip(rates, style.ordered_colours(len(rates)), strict=True))
    for row, (name, result) in enumerate(results.items()):
        ax = plot_curves(result, axes[2 * row])
        for line, label in zip(ax.lines, result.protocols, strict=True):
            line.set(color=colours[result.rate(label) or 0], label=label)
        style.legend(ax)
        ax.set_title(name)
        plot_speedup(result, axes[2 * row + 1])
    return figure


def _main_claims(results: Results) -> Iterator[Claim]:
    (result,) = results.values()
    yield base.speeds_up("Resetting gets within 200 steps earlier", result)
    if result.quick:
        yield base.falls_again("The highest rate is slower than the best", result)
        return
    solved, goals = "share of checkpoints within 200 steps", "mean goals"
    values = {
        solved: lambda label: _solved(result, label).mean(axis=1),
        goals: lambda label: result.curves(label).episodes[:, -1].astype(float),
    }
    for text, measure, other in (
        ("An intermediate rate stays higher", solved, "none"),
        ("An intermediate rate reaches more goals", goals, "none"),
        ("The highest rate reaches fewer goals", goals, _RATES[-1]),
        ("The highest rate impairs the policy", solved, _RATES[-1]),
    ):
        gain = base.mean_difference(*map(values[measure], (_INTERMEDIATE, other)))
        yield base.above(text, f"{measure}, {_INTERMEDIATE} less {other}", gain, 0)


def _control_claims(results: Results) -> Iterator[Claim]:
    for name, result in results.items():
        if name == _SCALED:
            yield base.speeds_up("Resetting still helps with scaled inputs", result)
        else:
            text = f"No benefit (under {_NEGLIGIBLE_GAIN} times) on the {name}"
            yield base.below(text, "speedup", base.speedups(result), _NEGLIGIBLE_GAIN)


EXPERIMENTS = (
    Experiment("mountaincar", 32, main_runs, curves_figure, _main_claims),
    Experiment("mountaincar-controls", 12, _controls, curves_figure, _control_claims),
    Experiment("first-success", 256, lambda: main_runs(quick=True), _quick_figure, _main_claims),
    Experiment("first-success-controls", 128, _quick_controls, _quick_figure, _control_claims),
)
