"""Observations, actions and infos as searches need them: their fit, hashes and sizes."""

import enum
import sys
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting.interop.values import same_values
from gym_resetting.snapshots.state import has_shape_of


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


def same_options(first: Mapping[str, Any] | None, second: Mapping[str, Any] | None) -> bool:
    """Whether two resets have the same options. None is the same as an empty dict."""
    return same_values(first or {}, second or {})


def hash_of(observation: Any) -> int:
    """Of the whole observation, text included. It holds for this process only."""
    if isinstance(observation, (dict, tuple, list)):
        parts = observation.items() if isinstance(observation, dict) else observation
        return hash(tuple(map(hash_of, parts)))
    array = np.asarray(observation)
    return hash(repr(array.tolist()) if array.dtype == object else array.tobytes())


def bytes_in(value: Any) -> int:
    """Roughly the memory that a deep copy takes."""
    size, seen, queue = 0, set(), [value]
    for item in queue:
        if id(item) in seen or isinstance(item, (type, enum.Enum)) or callable(item):
            continue
        seen.add(id(item))
        size += max(sys.getsizeof(item), _pixel_bytes(item))
        if isinstance(item, dict):
            queue += item.values()
        elif isinstance(item, (list, tuple, set, frozenset)) or type(item).__name__ == "deque":
            queue += item
        elif isinstance(item, np.ndarray):
            queue += item.ravel().tolist() if item.dtype == object else ()
        elif type(item).__dictoffset__ and not isinstance(item, type(sys)):
            queue += vars(item).values()
    return size


def _pixel_bytes(item: Any) -> int:
    """Views, tensors and the pictures of PIL and pygame keep their data out of `getsizeof`."""
    kind = type(item)
    if hasattr(kind, "nbytes"):
        return int(item.nbytes)
    if hasattr(kind, "getbands"):
        return int(4 * item.width * item.height)
    return int(item.get_pitch() * item.get_height()) if hasattr(kind, "get_pitch") else 0
