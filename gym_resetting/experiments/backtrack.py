"""Stock learners with and without `backtrack`: the experiments, their claims and their table."""

import dataclasses
import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gym_resetting.analysis.intervals import Interval, censored_interval, resampled
from gym_resetting.experiments import backtrack_tasks as tasks
from gym_resetting.experiments import claims
from gym_resetting.experiments.base import Experiment, Results, Run
from gym_resetting.plots import style
from gym_resetting.sweeps.data import SweepData
from gym_resetting.sweeps.job import Imitating

_MOST_SLOWDOWN = 1.2
_LINES = {
    "none": ("learner alone", "black"),
    "backtrack": ("with backtrack", style.COLOURS[0]),
    str(Imitating()): ("and imitation", style.COLOURS[1]),
}


def draw_success(ax: Axes, result: SweepData, title: str) -> None:
    """A line for each seed, which ends in a dot where the task is solved."""
    for label in result.protocols:
        name, colour = _LINES[label]
        shares, solved = result.curves(label).test_success, result.convergence_steps(label)
        for row, share in enumerate(shares):
            text = (
                None if row else f"{name} ({np.isfinite(solved).sum()} of {len(solved)} solve it)"
            )
            known = np.isfinite(share)
            steps = result.checkpoints[known]
            ax.plot(steps, share[known], color=colour, lw=1.1, alpha=0.7, label=text)
            if math.isfinite(solved[row]):
                ax.plot(
                    solved[row], share[result.checkpoints == solved[row]], "o", color=colour, ms=4
                )
    ax.axhline(result.target.threshold, color="grey", lw=0.8, ls=":")
    ax.set(title=title, xlabel="simulator steps, search included", ylabel="test success")
    ax.set(
        xlim=(0, result.budget),
        ylim=(-0.03, 1.1 + 0.08 * len(result.protocols)),
        yticks=np.linspace(0, 1, 6),
    )
    style.count_ticks(ax.xaxis)
    ax.legend(frameon=False, fontsize="small", loc="upper left")


def figure(results: Results) -> Figure:
    figure, axes = style.panels(len(results), columns=3 if len(results) > 4 else 2)
    for ax, (name, result) in zip(axes, results.items(), strict=True):
        draw_success(ax, result, name)
    return figure


def median_steps(result: SweepData, label: str) -> Interval:
    return censored_interval(resampled(result.convergence_steps(label)), result.budget)


def _final_success(result: SweepData, label: str) -> np.ndarray:
    """At the last test of each run, which for one that solved the task is where it did."""
    shares = result.curves(label).test_success
    return np.array([share[np.isfinite(share)][-1] for share in shares], float)


def _within_bounds(results: Results) -> list[claims.Claim]:
    found = []
    for name, result in results.items():
        task = tasks.TASKS[name]
        if task.bound is not None:
            text = f"backtrack solves {name} within {task.bound:,} steps"
            found.append(
                claims.below(
                    text, "median steps", median_steps(result, "backtrack"), task.bound + 1
                )
            )
        elif all(math.isnan(median_steps(result, label).value) for label in result.protocols):
            gain = claims.mean_difference(
                *(_final_success(result, p) for p in ("backtrack", "none"))
            )
            text = f"backtrack ends with no less success on {name}"
            found.append(claims.above(text, "mean success, backtrack less none", gain, -1e-9))
        else:
            ratio = claims.steps_ratio((result, "backtrack"), (result, "none"))
            text = f"backtrack takes at most {_MOST_SLOWDOWN} times the steps on {name}"
            found.append(claims.below(text, "steps over those of none", ratio, _MOST_SLOWDOWN))
    return found


def _is_faster(results: Results) -> list[claims.Claim]:
    return [
        claims.above(f"backtrack is faster: {name}", "speedup", result.speedup("backtrack"))
        for name, result in results.items()
    ]


def _imitation_is_faster(results: Results) -> list[claims.Claim]:
    return [
        claims.below(
            f"imitation is faster than the wrapper alone: {name}",
            "steps over those of backtrack",
            claims.steps_ratio((result, str(Imitating())), (result, "backtrack")),
            1,
        )
        for name, result in results.items()
        if name in tasks.IMITATED
    ]


def table(results: Results) -> list[dict[str, Any]]:
    def row(name: str, result: SweepData, label: str) -> dict[str, Any]:
        steps = np.sort(result.convergence_steps(label))
        median = float(np.median(steps))
        return {
            "task": name,
            "protocol": label,
            "solved": f"{np.isfinite(steps).sum()} of {len(steps)}",
            "median_steps": f"{median:.0f}" if math.isfinite(median) else f"over {result.budget}",
            "thousands_by_seed": " ".join(f"{s / 1000:g}" for s in steps[np.isfinite(steps)]),
            "search_steps": round(result.search_steps(label)),
            "last_success": round(float(_final_success(result, label).mean()), 2),
        }

    return [row(name, result, p) for name, result in results.items() for p in result.protocols]


def _experiment(
    name: str,
    names: Collection[str],
    judge: Callable[[Results], list[claims.Claim]] = _within_bounds,
    imitated: Collection[str] = (),
    seeds: int = 3,
) -> Experiment:
    def run_of(task: str) -> Run:
        run = tasks.TASKS[task].run
        more = (Imitating(),) if task in imitated else ()
        return dataclasses.replace(run, protocols=(*run.protocols, *more))

    return Experiment(name, seeds, lambda: {n: run_of(n) for n in names}, figure, judge, table)


TABLES = _experiment(
    "backtrack-tables",
    tasks.FIRST | tasks.GRIDS | tasks.ARMS | tasks.FETCH | tasks.DQN | tasks.DEFAULTS,
    lambda results: _within_bounds(results) + _imitation_is_faster(results),
    tasks.IMITATED,
)
# All but `backtrack-more` are parts of the above, and share its runs.
PARTS = (
    _experiment("backtrack", tasks.FIRST, seeds=6),
    _experiment("backtrack-more", tasks.MORE, _is_faster),
    _experiment("backtrack-grids", tasks.GRIDS),
    _experiment("backtrack-arms", tasks.ARMS),
    _experiment("backtrack-fetch", tasks.FETCH),
    _experiment("backtrack-defaults", tasks.DEFAULTS),
    _experiment("backtrack-imitation", tasks.IMITATED, _imitation_is_faster, tasks.IMITATED),
)
