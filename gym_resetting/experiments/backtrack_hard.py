"""Stock PPO with and without `backtrack`, on the hardest grids and on robot arms."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym

from gym_resetting.experiments import arms, backtrack
from gym_resetting.experiments.backtrack import Task
from gym_resetting.experiments.base import Experiment, Run
from gym_resetting.making.naming import as_env

GRIDS = (
    Task("KeyCorridorS4R3-v0", 500_000, 10_000, 400_000, 1),
    Task("MultiRoom-N12-S10", 300_000, 10_000, 210_000, 1),
    Task("ObstructedMaze-2Dlh-v0", 1_000_000, 20_000, 800_000, 1),
    Task("ObstructedMaze-2Dlhb-v1", 1_500_000, 50_000, 1_500_000, 1),
    Task("BlockedUnlockPickup-v0", 500_000, 10_000, 500_000, 1),
)
ARMS = (
    Task("door-open", 300_000, 10_000, 180_000, 1),
    Task("pick-place", 500_000, 20_000, 400_000, 1),
    Task("drawer-open", 200_000, 10_000, 200_000, 1),
)


def twelve_rooms() -> gym.Env:
    rooms = {"minNumRooms": 12, "maxNumRooms": 12, "maxRoomSize": 10}
    return as_env("minigrid:MiniGrid-MultiRoom-N6-v0", rooms)


def grid_run(task: Task) -> Run:
    run = backtrack.run_of(task)
    return dataclasses.replace(run, env=twelve_rooms) if "N12" in task.name else run


def arm_run(task: Task) -> Run:
    run = backtrack.run_of(task)
    settings: dict[str, Any] = {"agent": backtrack.normalised_ppo}
    if task.name == "pick-place":
        settings["guide"] = arms.pick_place_script
    return dataclasses.replace(
        run, env=arms.metaworld, env_kwargs={"task": task.name}, settings=run.settings | settings
    )


def _experiment(name: str, tasks: Sequence[Task], run_of: Callable[[Task], Run]) -> Experiment:
    return Experiment(
        name,
        3,
        lambda: {task.name: run_of(task) for task in tasks},
        backtrack.figure,
        functools.partial(backtrack.claims_about, tasks),
        backtrack.table,
    )


BACKTRACK_GRIDS = _experiment("backtrack-grids", GRIDS, grid_run)
BACKTRACK_ARMS = _experiment("backtrack-arms", ARMS, arm_run)
