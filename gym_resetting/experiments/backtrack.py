"""Stock PPO with and without `backtrack`, on six hard tasks and three that it must not harm."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gym_resetting.adapters.minigrid import MINIGRID_PPO
from gym_resetting.analysis.intervals import Interval, censored_interval, resampled
from gym_resetting.experiments import claims
from gym_resetting.experiments.base import Experiment, Results, Run
from gym_resetting.making.naming import as_env
from gym_resetting.plots import style
from gym_resetting.sweeps.data import SweepData
from gym_resetting.sweeps.job import Imitating

_MOST_SLOWDOWN = 1.2
_LINES = {
    "none": ("learner alone", "black"),
    "backtrack": ("with backtrack", style.COLOURS[0]),
    str(Imitating()): ("and imitation", style.COLOURS[1]),
}


class Task(NamedTuple):
    name: str
    steps: int
    eval_every: int
    bound: int | None = None  # For the median of `backtrack`. None marks a task not to be harmed.
    baseline_seeds: int | None = None  # Fewer will do where no run without resets succeeds.


TASKS = (
    Task("MultiRoom-N4-S5-v1", 150_000, 5000, 100_000, 3),
    Task("DoorKey-8x8-v0", 250_000, 10_000, 150_000),
    Task("KeyCorridorS3R3-v0", 350_000, 10_000, 150_000, 3),
    Task("DoorKey-16x16-v0", 300_000, 25_000, 600_000, 1),
    Task("MultiRoom-N6-v0", 400_000, 10_000, 700_000, 1),
    Task("PointMaze-corners", 200_000, 10_000, 200_000),
    Task("DoorKey-5x5-v0", 100_000, 2500),
    Task("FourRooms-v0", 300_000, 20_000),
    Task("PointMaze", 300_000, 20_000),
)


def point_maze(corners: bool, size: str = "Medium") -> gym.Env:
    """The learner sees position, velocity and goal. The episode ends at the goal."""
    name = f"gymnasium_robotics:PointMaze_{size}-v3"
    arguments: dict[str, Any] = {"continuing_task": False}
    if corners:
        as_env(name).close()  # Registers the id.
        cells = [list(row) for row in gym.spec(name.partition(":")[2]).kwargs["maze_map"]]
        cells[1][1], cells[-2][-2] = "r", "g"
        arguments["maze_map"] = cells
    seen = gym.wrappers.FilterObservation(as_env(name, arguments), ["observation", "desired_goal"])
    return gym.wrappers.FlattenObservation(seen)


def normalised_ppo(venv: Any, seed: int) -> Any:
    from stable_baselines3 import PPO  # Needs torch.
    from stable_baselines3.common.vec_env import VecNormalize

    settings: dict[str, Any] = {"n_steps": 128, "device": "cpu", **MINIGRID_PPO}
    return PPO("MlpPolicy", VecNormalize(venv), seed=seed, **settings)


def run_of(task: Task) -> Run:
    settings = {
        **{"steps": task.steps, "eval_every": task.eval_every, "rollouts": 20, "n_envs": 8},
        **{"test_policy": "sampled", "target_success": 0.8, "quick": True, "whole_tests": True},
    }
    env: Any = f"minigrid:MiniGrid-{task.name}"
    kwargs: dict[str, Any] = {}
    settings["agent"] = "ppo"
    if task.name.startswith("PointMaze"):
        env, kwargs = point_maze, {"corners": task.name.endswith("corners")}
        settings["agent"] = normalised_ppo
    return Run(f"backtrack-{task.name}", env, ("backtrack",), kwargs, settings, task.baseline_seeds)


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


def claims_about(tasks: Sequence[Task], results: Results) -> list[claims.Claim]:
    found = []
    for task, (name, result) in zip(tasks, results.items(), strict=True):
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


BACKTRACK = Experiment(
    "backtrack",
    6,
    lambda: {task.name: run_of(task) for task in TASKS},
    figure,
    lambda results: claims_about(TASKS, results),
    table,
)
