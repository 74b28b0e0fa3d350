"""Two questions that the paper leaves open: other learners, and the best protocol for search."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

from matplotlib.figure import Figure

from gym_resetting.analysis.intervals import Interval
from gym_resetting.analysis.optimal import optimal_resetting
from gym_resetting.experiments import base, protocols
from gym_resetting.experiments.base import Claim, Experiment, Results, Run
from gym_resetting.plots import style
from gym_resetting.plots.grids import draw_by_row
from gym_resetting.sweeps.data import SweepData

_RATE = "stochastic:0.001"  # Chosen beforehand: it suits plain Q-learning on both envs.
_ENVS: dict[str, tuple[dict[str, Any], int, tuple[float, ...]]] = {  # Arguments, budget, rates.
    "GridWorld": ({}, 4_000_000, (0.0001, 0.1)),
    "WindyCliff": ({}, 1_500_000, (0.1, 0.5)),
    # The penalty keeps four of the learners away from the goal, with or without resets.
    "WindyCliff with free falls": ({"cliff_reward": 0.0}, 1_500_000, (0.1, 0.5)),
}
_LEARNERS: dict[str, dict[str, Any]] = {
    "Q-learning": {"rule": "q"},
    "SARSA": {"rule": "sarsa"},
    "Expected SARSA": {"rule": "expected_sarsa"},
    "Double Q": {"rule": "double_q"},
    "Watkins's Q(lambda)": {"rule": "q", "trace_decay": 0.9},
    "SARSA(lambda)": {"rule": "sarsa", "trace_decay": 0.9},
    "Q with replay": {"rule": "q", "replay_steps": 4},
}
_RIVALS = ("best rate", "auto", "frontier")
_TASKS = ("grid-120-40", "windy-300-20", "grid-30-24", "maze-80", "windy-120-10")


def _learner_runs() -> dict[Any, Run]:
    runs: dict[Any, Run] = {}
    for env, (kwargs, steps, rates) in _ENVS.items():
        for name, how in _LEARNERS.items():
            folder = "-".join(["learners", *env.lower().split(), *map(str, how.values()), "lr-{}"])
            settings = how | {"steps": steps, "quick": True}
            run = Run(folder, f"{env.split()[0]}-v0", (_RATE,), kwargs, settings)
            runs |= {(env, name, x): at for x, at in run.over({"learning_rate": rates}).items()}
    return runs


def _gains(results: Results, env: str, learner: str) -> dict[str, Interval]:
    return {f"learning rate {x}": results[env, learner, x].speedup(_RATE) for x in _ENVS[env][2]}


def _learners_figure(results: Results) -> Figure:
    figure, axes = style.panels(len(_ENVS), columns=len(_ENVS))
    for ax, env in zip(axes, _ENVS, strict=True):
        draw_by_row(ax, {x: _gains(results, env, x) for x in _LEARNERS}, f"speedup on {env}")
    return figure


def _learners_claims(results: Results) -> Iterator[Claim]:
    for env, x in itertools.product(_ENVS, _LEARNERS):
        yield base.above(f"Resetting speeds up {x} on {env}", "speedup", _gains(results, env, x))


def _learners_table(results: Results) -> Iterator[dict[str, Any]]:
    for (env, name, rate), result in results.items():
        row = {"env": env, "learner": name, "learning_rate": rate}
        steps = {f"steps_{p}": str(base.median_steps(result, p)) for p in result.protocols}
        yield row | steps | {"speedup": str(result.speedup(_RATE))}


@functools.cache
def _optimal_runs() -> dict[str, Run]:
    runs = {}
    for name, held_out, env, kwargs, how, rates in protocols.TASKS:
        if name in _TASKS:
            best = optimal_resetting(env, env_kwargs=kwargs).protocol
            tried: Any = *base.stochastic(rates), "auto", "frontier", best
            runs[name + " (held out)" * held_out] = Run(f"optimal-{name}", env, tried, kwargs, how)
    return runs


def _labels(result: SweepData) -> dict[str, str]:
    """The protocols that are compared. The best rate is chosen in hindsight, and may be 0."""
    labels = result.protocols[-1], protocols.best_fixed(result), "auto", "frontier"
    return dict(zip(("optimal", *_RIVALS), labels, strict=True))


def _search_speedup(result: SweepData, label: str) -> Interval:
    return Interval(*[result.search_speedup(label)] * 3)  # It is exact.


def _optimal_figure(results: Results) -> Figure:
    figure, (a, b) = style.panels(2)
    for ax, name, measure in ((a, "search", _search_speedup), (b, "learning", SweepData.speedup)):
        rows = {k: {x: measure(r, p) for x, p in _labels(r).items()} for k, r in results.items()}
        draw_by_row(ax, rows, f"{name} speedup")
    return figure


def _optimal_claims(results: Results) -> Iterator[Claim]:
    for rival in _RIVALS:
        pairs = {k: [(r, _labels(r)[x]) for x in (rival, "optimal")] for k, r in results.items()}
        ratios = {task: base.steps_ratio(*pair) for task, pair in pairs.items()}
        text = f"optimal learns faster than {rival} on every task"
        yield base.above(text, f"steps of {rival} over those of optimal", ratios)


def _optimal_table(results: Results) -> Iterator[dict[str, Any]]:
    for task, result in results.items():
        for name, label in _labels(result).items():
            yield {
                "task": task,
                "protocol": label if name == "best rate" else name,
                "search_speedup": f"{result.search_speedup(label):.2f}".replace("nan", ""),
                "learning_speedup": str(result.speedup(label)),
                "converged_at_end": result.converged_at_end(label),
            }


EXPERIMENTS = (
    Experiment("learners", 256, _learner_runs, _learners_figure, _learners_claims, _learners_table),
    Experiment("optimal", 128, _optimal_runs, _optimal_figure, _optimal_claims, _optimal_table),
)
