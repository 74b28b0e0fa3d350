"""The tasks on which `backtrack` is measured: their envs, stock learners and budgets, as data.

Stored runs know these functions and wrappers by name.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gym_resetting.backtrack import arms
from gym_resetting.interop.naming import EnvLike, as_env

HER_STEPS = 500_000
# What a sweep gives PPO on MiniGrid, for the tasks that are not MiniGrid.
PPO_SETTINGS = {"batch_size": 256, "n_epochs": 4, "learning_rate": 1e-3, "ent_coef": 0.01}
_MEASURE = {
    **{"rollouts": 20, "n_envs": 8, "test_policy": "sampled", "target_success": 0.8},
    **{"quick": True, "whole_tests": True},
}
_SMALL = {"net_arch": [64, 64], "batch_size": 128, "learning_rate": 1e-3, "train_freq": 1}
_DQN = {"agent": "dqn", "test_policy": "greedy", "target_update_interval": 500, "n_steps": 5}
_SAC = {"agent": "sac", "gradient_steps": 1, "learning_starts": 1000, "n_steps": 5, "tau": 0.02}


class Training(NamedTuple):
    """The arguments of a task's sweep, apart from the protocols."""

    folder: str
    env: EnvLike
    env_kwargs: dict[str, Any]
    settings: dict[str, Any]
    baseline_seeds: int | None


class Task(NamedTuple):
    """A learner on an env, and the steps within which `backtrack` should get it there."""

    run: Training
    bound: int | None  # For the median. None marks a task not to be harmed.

    def on(self, env: EnvLike, **env_kwargs: Any) -> "Task":
        return self._replace(run=self.run._replace(env=env, env_kwargs=env_kwargs))

    def using(self, **settings: Any) -> "Task":
        return self._replace(run=self.run._replace(settings=self.run.settings | settings))


def normalised_ppo(venv: Any, seed: int) -> Any:
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    settings: dict[str, Any] = {"n_steps": 128, "device": "cpu", **PPO_SETTINGS}
    return PPO("MlpPolicy", VecNormalize(venv), seed=seed, **settings)


def default_ppo(venv: Any, seed: int, **changes: Any) -> Any:
    from stable_baselines3 import PPO

    return PPO("MlpPolicy", venv, seed=seed, device="cpu", **changes)


def sac_with_her(venv: Any, seed: int) -> Any:
    """The discount and the rates are those of RL Zoo. The rest is smaller, to suit a CPU."""
    from stable_baselines3 import SAC, HerReplayBuffer
    from stable_baselines3.common.vec_env import VecNormalize

    return SAC(
        "MultiInputPolicy",
        VecNormalize(venv, norm_reward=False),
        replay_buffer_class=HerReplayBuffer,
        buffer_size=HER_STEPS,
        learning_starts=2000,
        gamma=0.95,
        tau=0.05,
        learning_rate=1e-3,
        gradient_steps=2,
        policy_kwargs={"net_arch": [128, 128, 128]},
        device="cpu",
        seed=seed,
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


def twelve_rooms() -> gym.Env:
    rooms = {"minNumRooms": 12, "maxNumRooms": 12, "maxRoomSize": 10}
    return as_env("minigrid:MiniGrid-MultiRoom-N6-v0", rooms)


def _scaled(env: gym.Env) -> gym.Env:
    return gym.wrappers.RescaleObservation(env, np.float32(-1), np.float32(1))


def _task(
    name: str, steps: int, eval_every: int, bound: int | None = None, alone: int | None = None
) -> Task:
    """PPO on MiniGrid, until it is told otherwise.

    `alone` is the most seeds of the baseline. Few will do where no run of it succeeds.
    """
    settings = {"steps": steps, "eval_every": eval_every, "agent": "ppo", **_MEASURE}
    run = Training(f"backtrack-{name}", f"minigrid:MiniGrid-{name}", {}, settings, alone)
    return Task(run, bound)


def _maze(name: str, *budget: int | None, **env_kwargs: str) -> Task:
    task = _normalised(name, *budget)
    return task.on(point_maze, corners="corners" in name, **env_kwargs)


def _arm(name: str, *budget: int | None) -> Task:
    return _normalised(name, *budget).on(arms.metaworld, task=name)


def _normalised(name: str, *budget: Any) -> Task:
    return _task(name, *budget).using(agent=normalised_ppo)


def _by_name(*tasks: Task) -> dict[str, Task]:
    return {task.run.folder.removeprefix("backtrack-"): task for task in tasks}


def _under_default_ppo(name: str, *budget: int) -> dict[str, Task]:
    ways = {
        "1 copy": {"n_envs": 1},
        "8 copies": {"n_envs": 8},
        "8 copies, n_steps=128": {"n_envs": 8, "n_steps": 128},
    }
    return {
        f"{name}, {way}": _task("-".join([name, "default", *map(str, changes.values())]), *budget)
        .on(f"minigrid:MiniGrid-{name}")
        .using(agent=default_ppo, **changes)
        for way, changes in ways.items()
    }


FIRST = _by_name(
    _task("MultiRoom-N4-S5-v1", 150_000, 5000, 100_000, 3),
    _task("DoorKey-8x8-v0", 250_000, 10_000, 150_000),
    _task("KeyCorridorS3R3-v0", 350_000, 10_000, 150_000, 3),
    _task("DoorKey-16x16-v0", 300_000, 25_000, 600_000, 1),
    _task("MultiRoom-N6-v0", 400_000, 10_000, 700_000, 1),
    _maze("PointMaze-corners", 200_000, 10_000, 200_000),
    _task("DoorKey-5x5-v0", 100_000, 2500),
    _task("FourRooms-v0", 300_000, 20_000),
    _maze("PointMaze", 300_000, 20_000),
)
GRIDS = _by_name(
    _task("KeyCorridorS4R3-v0", 500_000, 10_000, 400_000, 1),
    _task("MultiRoom-N12-S10", 300_000, 10_000, 210_000, 1).on(twelve_rooms),
    _task("ObstructedMaze-2Dlh-v0", 1_000_000, 20_000, 800_000, 1),
    _task("ObstructedMaze-2Dlhb-v1", 1_500_000, 50_000, 1_500_000, 1),
    _task("BlockedUnlockPickup-v0", 500_000, 10_000, 500_000, 1),
)
ARMS = _by_name(
    _arm("door-open", 300_000, 10_000, 180_000, 1),
    _arm("pick-place", 500_000, 20_000, 400_000, 1).using(guide=arms.pick_place_script),
    _arm("drawer-open", 200_000, 10_000, 200_000, 1),
)
FETCH = {
    "FetchPush, PPO": _normalised("FetchPush", 500_000, 20_000, 500_000, 1).on(
        arms.fetch, task="Push"
    ),
    # HER needs the goal dict and the env's own rewards, so the env is taken as it comes.
    "FetchPush, SAC with HER": _task("FetchPush-her", HER_STEPS, 20_000, 500_000, 1)
    .on("gymnasium_robotics:FetchPush-v4")
    .using(agent=sac_with_her),
}
DQN = {
    "DQN, MountainCar-v0": _task("MountainCar-v0-dqn", 100_000, 5000)
    .on("MountainCar-v0")
    .using(**_SMALL, **_DQN, wrappers=[_scaled])
}
MORE = DQN | {
    "SAC, PointMaze-corners": _maze("PointMaze-corners-sac", 120_000, 10_000).using(
        **_SMALL, **_SAC
    ),
    "PPO, PointMaze_Large-corners": _maze(
        "PointMaze-corners-large", 400_000, 20_000, None, 1, size="Large"
    ),
}
DEFAULTS = (
    _under_default_ppo("MultiRoom-N4-S5-v1", 200_000, 10_000, 200_000, 1)
    | _under_default_ppo("DoorKey-8x8-v0", 300_000, 10_000, 300_000, 1)
    | _under_default_ppo("KeyCorridorS3R3-v0", 600_000, 20_000, 600_000, 1)
)
TASKS = FIRST | GRIDS | ARMS | FETCH | MORE | DEFAULTS
IMITATED = (*(name for name, task in FIRST.items() if task.bound), "pick-place", *DQN)


class Part(NamedTuple):
    """What a name of `reproduce` runs."""

    tasks: Collection[str]
    claims: tuple[str, ...] = ("bounds",)  # Of "bounds", "speedup" and "imitation".
    seeds: int = 3


# All but `backtrack-more` are parts of `backtrack-tables`, and share its runs.
PARTS = {
    "backtrack": Part(FIRST, seeds=6),
    "backtrack-more": Part(MORE, ("speedup",)),
    "backtrack-grids": Part(GRIDS),
    "backtrack-arms": Part(ARMS),
    "backtrack-fetch": Part(FETCH),
    "backtrack-defaults": Part(DEFAULTS),
    "backtrack-imitation": Part(IMITATED, ("imitation",)),
    "backtrack-tables": Part(
        FIRST | GRIDS | ARMS | FETCH | DQN | DEFAULTS, ("bounds", "imitation")
    ),
}
