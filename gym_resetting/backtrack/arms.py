"""Robot arms as sparse tasks. Gymnasium-Robotics and Meta-World are optional installs."""

import importlib
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting.interop.naming import as_env

_INSTALL_METAWORLD = "pip install mujoco==3.3.7 imageio && pip install --no-deps metaworld==3.1.1"


class FirstSuccess(gym.Wrapper):
    """The reward is 1 at the first success, which ends the episode, and else 0."""

    def step(self, action: Any) -> Any:
        observation, _, terminated, truncated, info = self.env.step(action)
        succeeded = bool(info.get("is_success", info.get("success")))
        return observation, float(succeeded), terminated or succeeded, truncated, info


class _Seeded(gym.Wrapper):
    """Meta-World ignores the seed of `reset`."""

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        if seed is not None:
            self.env.get_wrapper_attr("seed")(seed)
        return self.env.reset()


def fetch(task: str) -> gym.Env:
    """The learner sees the flattened goal dict."""
    env = as_env(f"gymnasium_robotics:Fetch{task}-v4")
    return gym.wrappers.FlattenObservation(FirstSuccess(env))


def metaworld(task: str, is_dense: bool = False) -> gym.Env:
    """The goal is visible, positions are new at each reset, and an episode has 200 steps.

    With `is_dense` it keeps its own reward.
    """
    tasks = _metaworld("env_dict").ALL_V3_ENVIRONMENTS_GOAL_OBSERVABLE
    env = tasks[f"{task}-v3-goal-observable"](seed=0)
    env._freeze_rand_vec, env.seeded_rand_vec = False, True
    return gym.wrappers.TimeLimit(_Seeded(env) if is_dense else FirstSuccess(_Seeded(env)), 200)


def pick_place_script(observation: np.ndarray) -> np.ndarray:
    """Meta-World's own."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # That it overshoots the bounds of an action.
        return _metaworld("policies").SawyerPickPlaceV3Policy().get_action(observation)


def _metaworld(module: str) -> Any:
    try:
        return importlib.import_module(f"metaworld.{module}")
    except ModuleNotFoundError as error:
        raise ValueError(f"this task needs Meta-World ({error}): {_INSTALL_METAWORLD}") from error
