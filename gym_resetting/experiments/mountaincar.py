"""DQN on MountainCar: the extended track with the sparse reward, and the three controls."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gym_resetting.experiments import base
from gym_resetting.experiments.base import Experiment, Results, Run, stochastic
from gym_resetting.plots import style
from gym_resetting.plots.sweeps import draw_lines, rate_name
from gym_resetting.sweeps.data import SweepData

RATES = (0.0001, 0.001, 0.003, 0.01)
_CONTROL_RATES = (0.0001, 0.001)
_INTERMEDIATE = "stochastic:0.001"
_TRACKS = {"extended": -1.7, "standard": -1.2}
_CONTROLS = (("extended", "step_penalty"), ("standard", "sparse"), ("standard", "step_penalty"))
_WINDOW = 10  # Checkpoints averaged in the figures. The claims use the raw curves.
_NEGLIGIBLE_GAIN = 1.2


def car_run(protocols: tuple[str, ...], track: str = "extended", reward: str = "sparse") -> Run:
    kwargs = {"min_position": _TRACKS[track], "reward": reward}
    folder = f"mountaincar-{track}-{reward}"
    return Run(folder, "gym_resetting/MountainCarExtended-v0", protocols, kwargs, {"agent": "dqn"})


def _solved(result: SweepData, label: str) -> np.ndarray:
    return result.target.is_met(result.curves(label).test_steps)


def _draw(result: SweepData, axes: Sequence[Axes], title: str = "") -> None:
    window = min(_WINDOW, len(result.checkpoints))

    def smooth(curve: np.ndarray) -> np.ndarray:
        return np.convolve(curve, np.ones(window) / window, "valid")

    names = {
        label: label if result.rate(label) is None else f"rate {rate_name(result, label)}"
        for label in result.protocols
    }
    steps = smooth(result.checkpoints)
    solved = {name: smooth(_solved(result, label).mean(axis=0)) for label, name in names.items()}
    draw_lines(axes[0], steps, solved, "fraction within 200 steps")
    seeds = len(result.seeds("none"))
    axes[0].set(ylim=(0, 1.02), title=f"{title}, {seeds} seeds".lstrip(", "))
    medians = {name: np.exp(smooth(np.log(result.median_curve(p)))) for p, name in names.items()}
    draw_lines(axes[1], steps, medians, "median test steps", legend=False)
    axes[1].set(ylim=(70, 14_000), yscale="log")
    goals = {name: np.median(result.curves(p).episodes, axis=0) for p, name in names.items()}
    draw_lines(axes[2], result.checkpoints, goals, "median goals reached", legend=False)


def car_figure(results: Results) -> Figure:
    figure, axes = style.panels(3 * len(results), columns=3)
    for row, (name, result) in enumerate(results.items()):
        _draw(result, axes[3 * row : 3 * row + 3], name)
    return figure


def _main_claims(results: Results) -> list[base.Claim]:
    (result,) = results.values()
    highest = result.protocols[-1]
    share = {label: _solved(result, label).mean(axis=1) for label in result.protocols}
    goals = {
        label: result.curves(label).episodes[:, -1].astype(float) for label in result.protocols
    }

    def gain(text: str, measure: str, values: dict[str, np.ndarray], other: str) -> base.Claim:
        difference = base.mean_difference(values[_INTERMEDIATE], values[other])
        return base.above(text, f"{measure}, {_INTERMEDIATE} less {other}", difference, 0)

    solved = "share of checkpoints within 200 steps"
    return [
        base.speeds_up("Resetting gets within 200 steps earlier", result),
        gain("An intermediate rate stays higher", solved, share, "none"),
        gain("An intermediate rate reaches more goals", "mean goals", goals, "none"),
        gain("The highest rate reaches fewer goals", "mean goals", goals, highest),
        gain("The highest rate impairs the policy", solved, share, highest),
    ]


def _control_claims(results: Results) -> list[base.Claim]:
    return [
        base.each_below(
            f"No benefit (under {_NEGLIGIBLE_GAIN:g} times) on the {name}",
            "speedup",
            {label: result.speedup(label) for label in base.resetting(result)},
            _NEGLIGIBLE_GAIN,
        )
        for name, result in results.items()
    ]


def _control_runs() -> dict[str, Run]:
    return {
        f"{track} track, {reward.replace('_', ' ')}": car_run(
            stochastic(_CONTROL_RATES), track, reward
        )
        for track, reward in _CONTROLS
    }


MOUNTAINCAR = Experiment(
    "mountaincar",
    32,
    lambda: {"extended track, sparse": car_run(stochastic(RATES))},
    car_figure,
    _main_claims,
)
CONTROLS = Experiment("mountaincar-controls", 12, _control_runs, car_figure, _control_claims)
