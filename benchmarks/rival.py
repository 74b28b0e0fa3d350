"""PPO with an exploration bonus on three of `backtrack`'s hard tasks. Run `make rival`."""

import math

import numpy as np

from benchmarks import resuming
from benchmarks.results import keep_runs
from benchmarks.suite import GRID, GRID_SEED
from gym_resetting import sweep
from gym_resetting.backtrack.tasks import TASKS, normalised_ppo
from gym_resetting.sweeps.defaults import MINIGRID_PPO
from gym_resetting.sweeps.summary import aligned_records

NAMES, SEEDS = ("DoorKey-8x8-v0", "KeyCorridorS3R3-v0", "PointMaze-corners"), 3


def is_normalised(name):
    return TASKS[name].run.settings["agent"] is normalised_ppo


def bonuses(name):
    """At the suite's least `beta`, RND's bonus still rivals MiniGrid's unscaled reward."""
    return GRID if is_normalised(name) else [("RND", 0.0005), *GRID]


def run(name, seed, kind, beta):
    """The sweep that the other learners had, with the same settings, tests and budget."""
    from stable_baselines3.common.vec_env import VecNormalize  # Only a worker needs torch.

    from benchmarks.bonus import BonusPPO

    task = TASKS[name].run

    def agent(venv, seed):
        venv = VecNormalize(venv) if is_normalised(name) else venv
        settings = {"n_steps": 128, "seed": seed, "device": "cpu", **MINIGRID_PPO}
        return BonusPPO("MlpPolicy", venv, kind, beta, **settings)

    settings = task.settings | {"agent": agent, "first_seed": seed, "env_kwargs": task.env_kwargs}
    result = sweep(task.env, [], 1, workers=1, progress=False, **settings)
    return {
        **{"task": name, "seed": seed, "kind": kind, "beta": beta, "budget": result.budget},
        "steps": steps if math.isfinite(steps := result.convergence_steps("none")[0]) else None,
        "mean_success": round(float(np.nanmean(result.curves("none").test_success)), 4),
    }


def results_of(runs, workers):
    return [*resuming.results_of(run, {("rival", *each): each for each in runs}, workers).values()]


def best_bonus(name, grid):
    """The first to solve the task, or else the one that won most of its tests."""
    own = [each for each in grid if each["task"] == name]
    best = min(own, key=lambda each: (each["steps"] or math.inf, -each["mean_success"]))
    return best["kind"], best["beta"]


def main():
    given = resuming.parser(__doc__, SEEDS).parse_args()
    names, seeds = [name for name in NAMES if given.only in name], range(given.seeds)
    grid = results_of([(n, GRID_SEED, *each) for n in names for each in bonuses(n)], given.workers)
    runs = results_of([(n, s, *best_bonus(n, grid)) for n in names for s in seeds], given.workers)
    print(aligned_records(runs))
    if not given.only and given.seeds == SEEDS:
        keep_runs("rival-grid", grid)
        keep_runs("rival", runs)


if __name__ == "__main__":
    main()
