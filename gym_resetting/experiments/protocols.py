"""`auto`, `frontier`, `luby` and the advised rate, against the best fixed rate in hindsight."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure

from gym_resetting.analysis.advice import advise
from gym_resetting.analysis.intervals import Interval, interval, resampled
from gym_resetting.experiments import base, mountaincar
from gym_resetting.experiments.base import Claim, Experiment, Results, Run, stochastic
from gym_resetting.plots import style
from gym_resetting.plots.grids import draw_by_row
from gym_resetting.sweeps.data import SweepData

_RIVALS = ("auto", "frontier", "luby:256")
_AUTO_BOUND = 1.15
_LOW = (0.0001, 0.0003, 0.0006, 0.001, 0.002, 0.003, 0.005)
_HIGH = (0.0003, 0.001, 0.002, 0.003, 0.005, 0.01, 0.02, 0.04)
_GRID, _WINDY = "gym_resetting/GridWorld-v0", "gym_resetting/WindyCliff-v0"
_TAXI = "Taxi-v4" if "Taxi-v4" in gym.registry else "Taxi-v3"  # Older Gymnasium has only v3.
_SMALL_CLIFF = {"width": 120, "height": 60, "start_column": 55, "goal_column": 65}
_FINE = {"steps": 150_000, "eval_every": 250, "horizon": 1000}  # For tasks that are soon learned.
# Two walls across the direct route, with their gaps at opposite ends.
_WALLS = [(row, 36) for row in range(24, 50)] + [(row, 44) for row in range(30, 56)]
_MAZE = {"size": 80, "start": (40, 32), "goal": (40, 48), "walls": _WALLS}


class Task(NamedTuple):
    name: str
    held_out: bool
    env: str
    env_kwargs: dict[str, Any]
    settings: dict[str, Any]
    rates: tuple[float, ...]  # The fixed rates to beat, besides zero.


def _grid(size: int, distance: int) -> dict[str, Any]:
    near, far = size // 2 - distance // 4, size // 2 + distance // 4
    return {"size": size, "start": (near, near), "goal": (far, far)}


TASKS = (
    Task("grid-120-40", False, _GRID, {}, {"steps": 1_200_000}, _LOW),
    Task("grid-60-40", False, _GRID, {"size": 60}, {"steps": 600_000}, _LOW),
    Task("grid-160-16", False, _GRID, _grid(160, 16), _FINE | {"steps": 200_000}, _HIGH),
    Task("windy-300-20", False, _WINDY, {}, {"steps": 450_000}, _LOW),
    Task("frozenlake-8x8", False, "FrozenLake8x8-v1", {}, {"steps": 150_000}, _HIGH),
    Task("grid-30-24", True, _GRID, _grid(30, 24), _FINE, _HIGH),
    Task("grid-200-56", True, _GRID, _grid(200, 56), {"steps": 1_600_000}, _LOW),
    Task("maze-80", True, _GRID, _MAZE, {"steps": 1_200_000}, _LOW),
    Task("windy-120-10", True, _WINDY, _SMALL_CLIFF, _FINE | {"eval_every": 500}, _HIGH),
    Task("taxi", True, _TAXI, {}, {"steps": 150_000, "eval_every": 1000}, _HIGH),
)


@functools.cache
def _advised(name: str) -> str:
    task = next(task for task in TASKS if task.name == name)
    rate = advise(task.env, env_kwargs=task.env_kwargs).rate
    return stochastic([rate])[0] if rate else "none"


def _runs() -> dict[str, Run]:
    return {
        name: Run(f"suite-{name}", env, (*stochastic(rates), _advised(name), *_RIVALS), kwargs, how)
        for name, _, env, kwargs, how, rates in TASKS
    }


def best_fixed(result: SweepData) -> str:
    return base.fastest(result, [p for p in result.protocols if result.rate(p) is not None])


def _against_best(result: SweepData, label: str) -> Interval:
    return base.steps_ratio((result, label), (result, best_fixed(result)))


def _contenders(task: str, result: SweepData) -> dict[str, Interval]:
    labels = {label: label for label in _RIVALS} | {"advised": _advised(task), "none": "none"}
    return {name: _against_best(result, label) for name, label in labels.items()}


def _figure(results: Results) -> Figure:
    figure, (ax,) = style.panels(1, columns=1)
    figure.set_size_inches(8, 6)
    names = [task.name + " (held out)" * task.held_out for task in TASKS]
    rows = dict(zip(names, map(_contenders, results, results.values()), strict=True))
    draw_by_row(ax, rows, "steps to converge, over those of the best fixed rate")
    return figure


def _table(results: Results) -> Iterator[dict[str, Any]]:
    for task, result in zip(TASKS, results.values(), strict=True):
        yield {
            "task": task.name,
            "held_out": task.held_out,
            "best_fixed": best_fixed(result),
            "best_steps": float(np.median(result.convergence_steps(best_fixed(result)))),
            "advised_protocol": _advised(task.name),
            **{name: str(ratio) for name, ratio in _contenders(task.name, result).items()},
        }


def _auto_over_best(result: SweepData) -> np.ndarray:
    auto, best = (resampled(result.convergence_steps(p)) for p in ("auto", best_fixed(result)))
    return auto / best


def _claims(results: Results) -> Iterator[Claim]:
    text = f"auto is within {_AUTO_BOUND} times on every task"
    measure = "steps over those of the best fixed rate"
    ratios = {task: _against_best(result, "auto") for task, result in results.items()}
    yield base.below(text, measure, ratios, _AUTO_BOUND)

    held_out = [task for task in TASKS if task.held_out]
    for where, tasks in (("in geometric mean", TASKS), ("on the held-out tasks", held_out)):
        mean = np.mean([np.log(_auto_over_best(results[task.name])) for task in tasks], axis=0)
        yield base.below(f"auto wins {where}", measure, interval(np.exp(mean)))

    for name, least in (("grid-120-40", 20), ("windy-300-20", 3)):
        text = f"frontier is {least} times as fast as no resetting on {name}"
        yield base.above(text, "speedup", results[name].speedup("frontier"), least)


def _dqn_claims(results: Results) -> Iterator[Claim]:
    (result,) = results.values()
    yield base.above("auto beats no resetting with DQN", "speedup", result.speedup("auto"))
    text = f"auto is within {_AUTO_BOUND} times of the best fixed rate with DQN"
    measure = f"steps over those of {best_fixed(result)}"
    yield base.below(text, measure, _against_best(result, "auto"), _AUTO_BOUND)


_DQN_RUNS = mountaincar.main_runs("auto")
PROTOCOLS = Experiment("protocols", 512, _runs, _figure, _claims, _table)
DQN = Experiment("protocols-dqn", 32, lambda: _DQN_RUNS, mountaincar.curves_figure, _dqn_claims)
