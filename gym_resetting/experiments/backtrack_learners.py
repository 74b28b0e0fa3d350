"""`backtrack` with other learners than PPO, and with PPO on a much harder maze."""

import dataclasses
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting.experiments import backtrack, claims
from gym_resetting.experiments.backtrack import Task
from gym_resetting.experiments.base import Experiment, Results, Run

_SMALL = {"net_arch": [64, 64], "batch_size": 128, "learning_rate": 1e-3, "train_freq": 1}
_DQN = {"agent": "dqn", "test_policy": "greedy", "target_update_interval": 500, "n_steps": 5}
_SAC = {"agent": "sac", "gradient_steps": 1, "learning_starts": 1000, "n_steps": 5, "tau": 0.02}


def _scaled(env: gym.Env) -> gym.Env:
    return gym.wrappers.RescaleObservation(env, np.float32(-1), np.float32(1))


def _run(name: str, task: Task, settings: dict[str, Any], **env_kwargs: str) -> Run:
    run = backtrack.run_of(task)
    return dataclasses.replace(
        run,
        folder=f"{run.folder}-{name}",
        settings=run.settings | settings,
        env_kwargs=run.env_kwargs | env_kwargs,
    )


def _runs() -> dict[str, Run]:
    car = _run(
        "dqn", Task("MountainCar-v0", 100_000, 5000), _SMALL | _DQN | {"wrappers": [_scaled]}
    )
    maze = Task("PointMaze-corners", 120_000, 10_000)
    large = Task("PointMaze-corners", 400_000, 20_000, baseline_seeds=1)
    return {
        "DQN, MountainCar-v0": dataclasses.replace(car, env="MountainCar-v0"),
        "SAC, PointMaze-corners": _run("sac", maze, _SMALL | _SAC),
        "PPO, PointMaze_Large-corners": _run("large", large, {}, size="Large"),
    }


def _claims(results: Results) -> list[claims.Claim]:
    return [
        claims.above(f"backtrack is faster: {name}", "speedup", result.speedup("backtrack"))
        for name, result in results.items()
    ]


BACKTRACK_MORE = Experiment("backtrack-more", 3, _runs, backtrack.figure, _claims, backtrack.table)
