"""The search alone: on how many levels it finds a route, beside random actions with its budget."""

import contextlib
import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import joblib
import numpy as np

from gym_resetting import _checks
from gym_resetting._files import write_atomically
from gym_resetting._progress import Bar
from gym_resetting.backtrack import arms
from gym_resetting.backtrack.protocol import Backtrack
from gym_resetting.backtrack.search.finding import search_level
from gym_resetting.interop.naming import as_env
from gym_resetting.interop.randomness import random_actions
from gym_resetting.interop.success import SuccessWatch
from gym_resetting.snapshots.restorers import Level

_LEVELS, _MOST_LEVELS = 10, 100_000
_FEW_LEVELS = 3  # Where a level takes minutes, as both the search and random actions run out.
_FOLDER = f"searches-{Backtrack._method}"


class Task(NamedTuple):
    make: Callable[[], gym.Env]
    budget: int
    success: str | None = None
    levels: int = _LEVELS  # The default.


def _named(name: str, budget: int) -> Task:
    return Task(functools.partial(as_env, name), budget)


def _until_reward(name: str, budget: int, **kwargs: Any) -> Task:
    return Task(functools.partial(as_env, name, kwargs), budget, "reward>0", _FEW_LEVELS)


TASKS = {
    "FetchPush-v4": _named("gymnasium_robotics:FetchPush-v4", 20_000),
    "FetchPickAndPlace-v4": _named("gymnasium_robotics:FetchPickAndPlace-v4", 20_000),
    "AntMaze_UMaze-v5": _named("gymnasium_robotics:AntMaze_UMaze-v5", 20_000),
    "ObstructedMaze-2Dlhb-v1": _named("minigrid:MiniGrid-ObstructedMaze-2Dlhb-v1", 40_000),
    "KeyCorridorS6R3-v0": _named("minigrid:MiniGrid-KeyCorridorS6R3-v0", 40_000),
    "ObstructedMaze-1Q-v1": _named("minigrid:MiniGrid-ObstructedMaze-1Q-v1", 80_000),
    "ObstructedMaze-Full-v1": _named("minigrid:MiniGrid-ObstructedMaze-Full-v1", 80_000),
    "pick-place": Task(functools.partial(arms.metaworld, "pick-place"), 20_000, None, _FEW_LEVELS),
    "FrankaKitchen-v1-microwave": _until_reward(
        "gymnasium_robotics:FrankaKitchen-v1", 20_000, tasks_to_complete=["microwave"]
    ),
    "MontezumaRevenge-v5": _until_reward(
        "ale_py:ALE/MontezumaRevenge-v5", 40_000, repeat_action_probability=0
    ),
}


class Outcome(NamedTuple):
    """Of one level. None stands for no success within the budget."""

    first_way: int | None  # The steps until the search had a way.
    length: int | None  # Of the route.
    random_way: int | None  # The steps until random actions succeeded.


def run_trials(
    folder: Path, levels: int | None, budget: int | None, workers: int
) -> list[dict[str, Any]]:
    """Try each task's levels, and return a row for it. Each is stored, so a repeat resumes."""
    levels = None if levels is None else _checks.integer("seeds", levels, 1, _MOST_LEVELS)
    budget = None if budget is None else _checks.integer("steps", budget)
    tasks = {
        name: task._replace(budget=budget or task.budget, levels=levels or task.levels)
        for name, task in TASKS.items()
    }
    paths = {
        (name, seed): folder / _FOLDER / f"{name}-{task.budget}" / f"{seed}.json"
        for name, task in tasks.items()
        for seed in range(task.levels)
    }
    missing = [level for level, path in paths.items() if _stored(path) is None]
    for name in dict(missing):
        tasks[name].make().close()  # So that a missing package shows at once.
    work = (joblib.delayed(_try_level)(tasks[name], seed) for name, seed in missing)
    with Bar([1.0] * len(missing), 0, bool(missing), desc="Searching") as bar:
        outcomes = joblib.Parallel(workers, return_as="generator", batch_size=1)(work)
        for at, outcome in enumerate(outcomes):
            write_atomically(paths[missing[at]], json.dumps(outcome._asdict()).encode())
            bar.finish(at)
    return [
        _row(name, task, [*filter(None, (_stored(paths[name, n]) for n in range(task.levels)))])
        for name, task in tasks.items()
    ]


def _stored(path: Path) -> Outcome | None:
    try:
        numbers = Outcome(**json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return None
    return numbers if all(isinstance(number, int | None) for number in numbers) else None


def _try_level(task: Task, seed: int) -> Outcome:
    with contextlib.closing(task.make()) as env:
        finding = search_level(env, Level(seed, None), task.budget, task.success)
    length = None if finding.route is None else len(finding.route)
    return Outcome(finding.first_found_at, length, _at_random(task, seed))


def _at_random(task: Task, seed: int) -> int | None:
    with contextlib.closing(task.make()) as env:
        watch, ended = SuccessWatch(env, task.success), True
        actions = random_actions(env.action_space, np.random.default_rng(seed))
        for steps in range(1, task.budget + 1):
            if ended:
                env.reset(seed=seed)
                watch.begin()
            observation, reward, terminated, truncated, info = watch.step(env, next(actions))
            if watch.sees(observation, reward, terminated, info):
                return steps
            ended = terminated or truncated
    return None


def _row(name: str, task: Task, outcomes: list[Outcome]) -> dict[str, Any]:
    def median(numbers: list[Any]) -> int | str:
        return round(np.median(numbers)) if numbers else ""

    solved = [outcome for outcome in outcomes if outcome.length]
    return {
        "task": name,
        "budget": task.budget,
        "routes": f"{len(solved)} of {len(outcomes)}",
        "at_random": sum(outcome.random_way is not None for outcome in outcomes),
        "median_steps_to_a_way": median([outcome.first_way for outcome in solved]),
        "median_length": median([outcome.length for outcome in solved]),
    }
