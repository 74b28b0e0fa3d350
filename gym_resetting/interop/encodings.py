"""Default encodings, for observations that a learner cannot take as they are."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs

from gym_resetting.interop.wrappers import is_minigrid

_ARRAYS = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)
_OBJECTS, _STATES = 11, 3  # MiniGrid's kinds of object, and the states of a door.


class FlatNumbers(gym.ObservationWrapper, RecordConstructorArgs):
    """one flat vector, with discrete parts one-hot and any text left out"""

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        size = sum(spaces.flatdim(space) for space, _ in _numeric_parts(env.observation_space))
        self.observation_space = spaces.Box(-np.inf, np.inf, (size,), np.float32)

    def observation(self, observation: Any) -> np.ndarray:
        parts = _numeric_parts(self.env.observation_space)
        flat: list[Any] = [spaces.flatten(space, _at(observation, path)) for space, path in parts]
        return np.concatenate(flat, dtype=np.float32)


class AsTuple(gym.ObservationWrapper, RecordConstructorArgs):
    """a tuple of the discrete parts, with any text left out"""

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        parts = _numeric_parts(env.observation_space)
        self._paths = [path for _, path in parts]
        self.observation_space = spaces.Tuple([space for space, _ in parts])

    def observation(self, observation: Any) -> tuple[Any, ...]:
        return tuple(_at(observation, path) for path in self._paths)


class OneHotView(gym.ObservationWrapper, RecordConstructorArgs):
    """MiniGrid's view, with each cell's object and state one-hot; no colours and no mission"""

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        assert isinstance(env.observation_space, spaces.Dict)
        cells = int(np.prod((env.observation_space["image"].shape or ())[:2]))
        self.observation_space = spaces.Box(0, 1, (cells * (_OBJECTS + _STATES),), np.float32)

    def observation(self, observation: Any) -> np.ndarray:
        cells = observation["image"].reshape(-1, 3)
        encoded = np.zeros((len(cells), _OBJECTS + _STATES), np.float32)
        rows = np.arange(len(cells))
        encoded[rows, cells[:, 0]] = 1
        # In a full view, the agent's own cell holds its direction, which has four values.
        encoded[rows, _OBJECTS + cells[:, 2] % _STATES] = cells[:, 2] < _STATES
        return encoded.ravel()


def default_encoding(env: gym.Env, tabular: bool) -> type[gym.ObservationWrapper] | None:
    """The wrapper that the learner needs, if any. Its docstring says what it does."""
    space, parts = env.observation_space, _numeric_parts(env.observation_space)
    if tabular:
        discrete = parts and not any(isinstance(part, spaces.Box) for part, _ in parts)
        return AsTuple if discrete and isinstance(space, spaces.Dict) else None
    members = list(space.values()) if isinstance(space, spaces.Dict) else [space]
    if not parts or all(map(_fits_sb3, members)):
        return None
    return OneHotView if _shows_minigrid_cells(env) else FlatNumbers


def _shows_minigrid_cells(env: Any) -> bool:
    """Whether the observation's image is MiniGrid's own coded view of its cells."""
    space, base = env.observation_space, env.unwrapped
    if not (is_minigrid(env) and isinstance(space, spaces.Dict) and "image" in space.spaces):
        return False
    image, shape = space["image"], space["image"].shape or ()
    is_coded = image.dtype == np.uint8 and shape[2:] == (3,)
    return is_coded and shape[0] in (base.agent_view_size, base.width)


def _fits_sb3(space: gym.Space) -> bool:
    if isinstance(space, (spaces.Discrete, spaces.MultiDiscrete)):
        return not np.any(space.start) and len(space.shape or ()) <= 1
    return isinstance(space, _ARRAYS)


def _numeric_parts(space: gym.Space, path: tuple[Any, ...] = ()) -> list[tuple[gym.Space, Any]]:
    if isinstance(space, (spaces.Dict, spaces.Tuple)):
        members = space.items() if isinstance(space, spaces.Dict) else enumerate(space)
        return [part for key, member in members for part in _numeric_parts(member, (*path, key))]
    return [(space, path)] if isinstance(space, _ARRAYS) else []


def _at(observation: Any, path: tuple[Any, ...]) -> Any:
    for key in path:
        observation = observation[key]
    return observation
