"""`auto`, `frontier`, `luby` and the advised rate, against the best fixed rate in hindsight."""

import functools
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from gym_resetting.analysis.best_rate import advise_from_model
from gym_resetting.analysis.intervals import Interval, interval, resampled
from gym_resetting.experiments import base, mountaincar
from gym_resetting.experiments.base import Experiment, Results, Run, stochastic
from gym_resetting.interop.naming import as_env
from gym_resetting.interop.tabular import require_model
from gym_resetting.plots import style
from gym_resetting.sweeps.data import SweepData


class Task(NamedTuple):
    name: str
    held_out: bool
    env: str
    env_kwargs: dict[str, Any]
    settings: dict[str, Any]
    rates: tuple[float, ...]  # The fixed rates to beat, besides zero.


_LOW = (0.0001, 0.0003, 0.0006, 0.001, 0.002, 0.003, 0.005)
_HIGH = (0.0003, 0.001, 0.002, 0.003, 0.005, 0.01, 0.02, 0.04)
_TAXI = "Taxi-v4" if "Taxi-v4" in gym.registry else "Taxi-v3"  # Older Gymnasium has only v3.

# Two walls across the direct route, with their gaps at opposite ends.
_MAZE = [(row, 36) for row in range(24, 50)] + [(row, 44) for row in range(30, 56)]


def _grid(size: int, distance: int, **more: Any) -> dict[str, Any]:
    near, far = size // 2 - distance // 4, size // 2 + distance // 4
    return {"size": size, "start": (near, near), "goal": (far, far), **more}


TASKS = (
    Task("grid-120-40", False, "gym_resetting/GridWorld-v0", {}, {"steps": 1_200_000}, _LOW),
    Task("grid-60-40", False, "gym_resetting/GridWorld-v0", {"size": 60}, {"steps": 600_000}, _LOW),
    Task(
        "grid-160-16",
        False,
        "gym_resetting/GridWorld-v0",
        _grid(160, 16),
        {"steps": 200_000, "eval_every": 250, "horizon": 1000},
        _HIGH,
    ),
    Task("windy-300-20", False, "gym_resetting/WindyCliff-v0", {}, {"steps": 450_000}, _LOW),
    Task("frozenlake-8x8", False, "FrozenLake8x8-v1", {}, {"steps": 150_000}, _HIGH),
    Task(
        "grid-30-24",
        True,
        "gym_resetting/GridWorld-v0",
        _grid(30, 24),
        {"steps": 150_000, "eval_every": 250, "horizon": 1000},
        _HIGH,
    ),
    Task(
        "grid-200-56",
        True,
        "gym_resetting/GridWorld-v0",
        _grid(200, 56),
        {"steps": 1_600_000},
        _LOW,
    ),
    Task(
        "maze-80",
        True,
        "gym_resetting/GridWorld-v0",
        {"size": 80, "start": (40, 32), "goal": (40, 48), "walls": _MAZE},
        {"steps": 1_200_000},
        _LOW,
    ),
    Task(
        "windy-120-10",
        True,
        "gym_resetting/WindyCliff-v0",
        {"width": 120, "height": 60, "start_column": 55, "goal_column": 65},
        {"steps": 150_000, "eval_every": 500, "horizon": 1000},
        _HIGH,
    ),
    Task("taxi", True, _TAXI, {}, {"steps": 150_000, "eval_every": 1000}, _HIGH),
)


_RIVALS = ("auto", "frontier", "luby:256")
_AUTO_BOUND = 1.15


@functools.cache
def _advised() -> dict[str, str]:
    models = {task.name: require_model(as_env(task.env, task.env_kwargs)) for task in TASKS}
    rates = {name: advise_from_model(model).rate for name, model in models.items()}
    return {name: stochastic([rate])[0] if rate else "none" for name, rate in rates.items()}


def _runs() -> dict[str, Run]:
    return {
        task.name: Run(
            f"suite-{task.name}",
            task.env,
            (*stochastic(task.rates), _advised()[task.name], *_RIVALS),
            task.env_kwargs,
            task.settings,
        )
        for task in TASKS
    }


def _best_fixed(result: SweepData) -> str:
    return base.fastest(result, [p for p in result.protocols if result.rate(p) is not None])


def _against_best(result: SweepData, label: str) -> Interval:
    return base.steps_ratio((result, label), (result, _best_fixed(result)))


def _contenders(task: str) -> dict[str, str]:
    return {label: label for label in _RIVALS} | {"advised": _advised()[task], "none": "none"}


def _figure(results: Results) -> Figure:
    figure, (ax,) = style.panels(1, columns=1)
    figure.set_size_inches(8, 6)
    for row, (task, result) in enumerate(results.items()):
        for index, (name, label) in enumerate(_contenders(task).items()):
            value, low, high = _against_best(result, label)
            y, colour = row + 0.15 * (index - 2), style.COLOURS[index]
            ax.plot([low, high], [y, y], color=colour)
            ax.plot(value, y, style.MARKERS[index], color=colour, ms=5, label=None if row else name)
            if np.isnan(value):
                ax.plot(low, y, marker=r"$\rightarrow$", color=colour, ms=10)
        ax.axhline(row + 0.5, color="lightgrey", lw=0.5)
    ax.axvline(1, color="black", lw=0.8)
    names = [task.name + (" (held out)" if task.held_out else "") for task in TASKS]
    ax.set_yticks(range(len(names)), names)
    ax.set(xscale="log", ylim=(len(names) - 0.5, -0.5))
    ax.set_xticks([0.03, 0.1, 0.3, 1, 3, 10], ["0.03", "0.1", "0.3", "1", "3", "10"])
    ax.set_xlabel("steps to converge, over those of the best fixed rate")
    figure.legend(frameon=False, ncols=5, loc="outside upper center")
    return figure


def _table(results: Results) -> list[dict[str, Any]]:
    return [
        {
            "task": task.name,
            "held_out": task.held_out,
            "best_fixed": _best_fixed(result),
            "best_steps": float(np.median(result.convergence_steps(_best_fixed(result)))),
            "advised_protocol": _advised()[task.name],
            **{name: str(_against_best(result, p)) for name, p in _contenders(task.name).items()},
        }
        for task, result in zip(TASKS, results.values(), strict=True)
    ]


def _geometric_mean(results: list[SweepData]) -> Interval:
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = [
            np.log(resampled(result.convergence_steps("auto")))
            - np.log(resampled(result.convergence_steps(_best_fixed(result))))
            for result in results
        ]
        return interval(np.exp(np.mean(logs, axis=0)))


def _claims(results: Results) -> list[base.Claim]:
    measure = "steps over those of the best fixed rate"
    ratios = {task: _against_best(result, "auto") for task, result in results.items()}
    held_out = [results[task.name] for task in TASKS if task.held_out]
    return [
        base.each_below(
            f"auto is within {_AUTO_BOUND} times on every task", measure, ratios, _AUTO_BOUND
        ),
        base.below("auto wins in geometric mean", measure, _geometric_mean([*results.values()])),
        base.below("auto wins on the held-out tasks", measure, _geometric_mean(held_out)),
        *(
            base.above(
                f"frontier is {least} times as fast as no resetting on {task}",
                "speedup",
                results[task].speedup("frontier"),
                least,
            )
            for task, least in (("grid-120-40", 20), ("windy-300-20", 3))
        ),
    ]


def _dqn_claims(results: Results) -> list[base.Claim]:
    (result,) = results.values()
    return [
        base.above("auto beats no resetting with DQN", "speedup", result.speedup("auto")),
        base.below(
            f"auto is within {_AUTO_BOUND} times of the best fixed rate with DQN",
            f"steps over those of {_best_fixed(result)}",
            _against_best(result, "auto"),
            _AUTO_BOUND,
        ),
    ]


def _dqn_runs() -> dict[str, Run]:
    return {"extended track, sparse": mountaincar.car_run((*stochastic(mountaincar.RATES), "auto"))}


PROTOCOLS = Experiment("protocols", 512, _runs, _figure, _claims, _table)
PROTOCOLS_DQN = Experiment("protocols-dqn", 32, _dqn_runs, mountaincar.car_figure, _dqn_claims)
