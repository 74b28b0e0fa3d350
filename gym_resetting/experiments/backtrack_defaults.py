"""`backtrack` under PPO as Stable-Baselines3 ships it, with one copy of the env and with eight."""

import dataclasses
from typing import Any

from gym_resetting.experiments import backtrack
from gym_resetting.experiments.backtrack import Task
from gym_resetting.experiments.base import Experiment, Run

_TASKS = (
    Task("MultiRoom-N4-S5-v1", 200_000, 10_000, 200_000, 1),
    Task("DoorKey-8x8-v0", 300_000, 10_000, 300_000, 1),
    Task("KeyCorridorS3R3-v0", 600_000, 20_000, 600_000, 1),
)
_SETTINGS: dict[str, dict[str, int]] = {
    "1 copy": {"n_envs": 1},
    "8 copies": {"n_envs": 8},
    "8 copies, n_steps=128": {"n_envs": 8, "n_steps": 128},
}


def default_ppo(venv: Any, seed: int, **changes: Any) -> Any:
    from stable_baselines3 import PPO  # Needs torch.

    return PPO("MlpPolicy", venv, seed=seed, device="cpu", **changes)


def _runs() -> dict[str, Run]:
    runs = {}
    for task in _TASKS:
        run = backtrack.run_of(task)
        for name, changes in _SETTINGS.items():
            folder = "-".join([run.folder, "default", *map(str, changes.values())])
            settings = run.settings | changes | {"agent": default_ppo}
            runs[f"{task.name}, {name}"] = dataclasses.replace(
                run, folder=folder, settings=settings
            )
    return runs


BACKTRACK_DEFAULTS = Experiment(
    "backtrack-defaults",
    3,
    _runs,
    backtrack.figure,
    lambda results: backtrack.claims_about([t for t in _TASKS for _ in _SETTINGS], results),
    backtrack.table,
)
