"""Reading Stable-Baselines3's vector envs. Import it only where SB3 is in use."""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper


def vec_layers(venv: VecEnv) -> list[VecEnv]:
    """The wrappers from the outside in, and then the vector env itself."""
    return [venv, *vec_layers(venv.venv)] if isinstance(venv, VecEnvWrapper) else [venv]


def local_copies(venv: VecEnv | None) -> list[gym.Env]:
    """The copies of the env, if they are in this process."""
    base = venv and venv.unwrapped
    return base.envs if isinstance(base, DummyVecEnv) else []


def attribute_of(venv: VecEnv, name: str, copy: int = 0) -> Any:
    """An attribute of one copy, or of any wrapper in it."""
    return venv.get_attr(name, copy)[0]


def observation_of(observations: Any, copy: int | np.ndarray) -> Any:
    """One copy's observation in a batch, or several rows of it."""
    if isinstance(observations, dict):
        return {key: batch[copy] for key, batch in observations.items()}
    if isinstance(observations, tuple):
        return tuple(batch[copy] for batch in observations)
    return observations[copy]


def batched(observations: list[Any]) -> Any:
    """Single observations as a batch."""
    if isinstance(observations[0], dict):
        return {key: batched([each[key] for each in observations]) for key in observations[0]}
    return np.array(observations)
