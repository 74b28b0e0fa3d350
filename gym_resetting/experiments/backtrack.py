"""Stock learners with and without `backtrack`: the figure, the claims and the table."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gym_resetting.backtrack.sweeping import Imitating
from gym_resetting.backtrack.tasks import IMITATED, PARTS, TASKS
from gym_resetting.experiments import base
from gym_resetting.experiments.base import Claim, Experiment, Results, Run
from gym_resetting.plots import style
from gym_resetting.sweeps.data import SweepData

_MOST_SLOWDOWN = 1.2
_LINES = {
    "none": ("learner alone", "black"),
    "backtrack": ("with backtrack", style.COLOURS[0]),
    str(Imitating()): ("and imitation", style.COLOURS[1]),
}


def draw_success(ax: Axes, result: SweepData, title: str) -> None:
    """A line for each seed, which ends in a dot where the task is solved."""
    steps = result.checkpoints
    for label in result.protocols:
        (name, colour), solved = _LINES[label], result.convergence_steps(label)
        text = f"{name} ({np.isfinite(solved).sum()} of {len(solved)} solve it)"
        for row, share in enumerate(result.curves(label).test_success):
            known, end, entry = np.isfinite(share), steps == solved[row], None if row else text
            ax.plot(steps[known], share[known], color=colour, lw=1.1, alpha=0.7, label=entry)
            ax.plot(steps[end], share[end], "o", color=colour, ms=4)
    ax.axhline(result.target.threshold, **style.GUIDE)
    ax.set(title=title, xlabel="simulator steps, search included", xlim=(0, result.budget))
    top = 1.1 + 0.08 * len(result.protocols)  # With room for the legend.
    ax.set(ylabel="test success", ylim=(-0.03, top), yticks=np.linspace(0, 1, 6))
    style.count_ticks(ax.xaxis)
    style.legend(ax, loc="upper left")


def figure(results: Results) -> Figure:
    figure, axes = style.panels(len(results), columns=3 if len(results) > 4 else 2)
    for ax, (name, result) in zip(axes, results.items(), strict=True):
        draw_success(ax, result, name)
    return figure


def _final_success(result: SweepData, label: str) -> np.ndarray:
    """At the last evaluation of each run, which for one that solved the task is where it did."""
    shares = result.curves(label).test_success
    return np.array([share[np.isfinite(share)][-1] for share in shares], float)


def _within_bounds(results: Results) -> Iterator[Claim]:
    for name, result in results.items():
        medians = {label: base.median_steps(result, label) for label in result.protocols}
        if (bound := TASKS[name].bound) is not None:
            text = f"backtrack solves {name} within {bound:,} steps"
            yield base.below(text, "median steps", medians["backtrack"], bound + 1)
        elif all(np.isnan(median.value) for median in medians.values()):
            gain = base.mean_difference(*(_final_success(result, p) for p in ("backtrack", "none")))
            text = f"backtrack ends with no less success on {name}"
            yield base.above(text, "mean success, backtrack less none", gain, -1e-9)
        else:
            ratio = base.steps_ratio((result, "backtrack"), (result, "none"))
            text = f"backtrack takes at most {_MOST_SLOWDOWN} times the steps on {name}"
            yield base.below(text, "steps over those of none", ratio, _MOST_SLOWDOWN)


def _is_faster(results: Results) -> Iterator[Claim]:
    for name, result in results.items():
        yield base.above(f"backtrack is faster: {name}", "speedup", result.speedup("backtrack"))


def _imitation_is_faster(results: Results) -> Iterator[Claim]:
    for name, result in results.items():
        if name in IMITATED:
            ratio = base.steps_ratio((result, str(Imitating())), (result, "backtrack"))
            text = f"imitation is faster than the wrapper alone: {name}"
            yield base.below(text, "steps over those of backtrack", ratio)


def _table(results: Results) -> Iterator[dict[str, Any]]:
    for name, result in results.items():
        for label in result.protocols:
            steps = np.sort(result.convergence_steps(label))
            median, solved = np.median(steps), steps[np.isfinite(steps)]
            yield {
                "task": name,
                "protocol": label,
                "solved": f"{len(solved)} of {len(steps)}",
                "median_steps": f"{median:.0f}" if np.isfinite(median) else f"over {result.budget}",
                "thousands_by_seed": " ".join(f"{each / 1000:g}" for each in solved),
                "search_steps": round(result.search_steps(label)),
                "last_success": round(float(_final_success(result, label).mean()), 2),
            }


def _experiment(
    name: str, names: Collection[str], claims: Collection[str] = ("bounds",), seeds: int = 3
) -> Experiment:
    def run(task: str) -> Run:
        imitating = [Imitating()] * ("imitation" in claims and task in IMITATED)
        return Run(protocols=("backtrack", *imitating), **TASKS[task].run._asdict())

    def judge(results: Results) -> list[Claim]:
        return [claim for kind in claims for claim in _CLAIMS[kind](results)]

    return Experiment(name, seeds, lambda: {n: run(n) for n in names}, figure, judge, _table)


_CLAIMS = {"bounds": _within_bounds, "speedup": _is_faster, "imitation": _imitation_is_faster}
EXPERIMENTS = {name: _experiment(name, *part) for name, part in PARTS.items()}
TABLES = EXPERIMENTS["backtrack-tables"]
