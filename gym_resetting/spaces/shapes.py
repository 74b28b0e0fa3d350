"""Whether a value fits a space, as loosely as real envs need."""

from typing import Any

import gymnasium as gym
import numpy as np


def has_shape_of(space: gym.Space, observation: Any) -> bool:
    """Whether an observation has the space's structure. Bounds and dtypes are often loose."""
    if isinstance(space, gym.spaces.Dict):
        return isinstance(observation, dict) and all(
            key in observation and has_shape_of(part, observation[key])
            for key, part in space.items()
        )
    if isinstance(space, gym.spaces.Tuple):
        parts = list(observation) if np.iterable(observation) else []
        return len(parts) == len(space) and all(map(has_shape_of, space, parts))
    if space.shape is None:
        return True
    try:
        return not isinstance(observation, dict) and np.shape(observation) == space.shape
    except ValueError:  # Ragged.
        return False


def fits_actions(space: gym.Space, action: Any) -> bool:
    """Whether the env can be given this. Recorded actions often overstep a `Box` a little."""
    if isinstance(space, (gym.spaces.Dict, gym.spaces.Tuple)):
        keys = space.keys() if isinstance(space, gym.spaces.Dict) else range(len(space))
        parts: Any = space
        return has_shape_of(space, action) and all(fits_actions(parts[k], action[k]) for k in keys)
    try:
        if isinstance(space, gym.spaces.Box):
            return np.shape(action) == space.shape and bool(np.isfinite(action).all())
        if isinstance(space, (gym.spaces.Discrete, gym.spaces.MultiDiscrete)):
            is_whole = np.asarray(action).dtype.kind in "biu"
            return is_whole and space.contains(np.asarray(action, space.dtype))
        return bool(space.contains(action))
    except (TypeError, ValueError):
        return False
