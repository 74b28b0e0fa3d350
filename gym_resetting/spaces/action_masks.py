"""Action masks: where an env gives one, and how to keep to it."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gym_resetting.stack.layers import layers

Mask = np.ndarray | None  # One flag for each choice of each part of an action, as in sb3-contrib.


class Masks:
    """Reads `action_masks()`, `info["action_mask"]` or `observation["action_mask"]`.

    Attributes:
        are_advice: Whether a demonstration has succeeded with an action that its mask forbade.
    """

    def __init__(self, env: gym.Env) -> None:
        self._space: Any = env.action_space
        self._sizes = _choices(self._space)
        self._source: Any = None
        self.are_advice = False
        self.look_among(layers(env))

    def look_among(self, outside_in: list[Any]) -> None:
        """The outermost layer that has the method decides, as it does for MaskablePPO."""
        for layer in reversed(outside_in if self._sizes else []):
            method: Callable[[], Any] | None = getattr(layer, "action_masks", None)
            if callable(method) and layer.action_space == self._space:
                self._source = layer

    def now(self, observation: Any, info: Mapping[str, Any]) -> Mask:
        if self._source is not None:
            given = self._source.action_masks()
        elif (given := info.get("action_mask")) is None and isinstance(observation, dict):
            given = observation.get("action_mask")
        if given is None or not self._sizes:
            return None
        parts = given if isinstance(given, (tuple, list)) else [given]
        flags = np.concatenate([np.ravel(part) for part in parts])
        if isinstance(self._space, spaces.MultiBinary) and flags.size == len(self._sizes):
            flags = np.stack([flags != 1, flags != 0], axis=1).ravel()  # Gymnasium's: 2 is free.
        # Another size means a mask for the actions of some layer further in.
        return flags.astype(bool) if flags.size == sum(self._sizes) else None

    def allows(self, action: Any, mask: Mask) -> bool:
        return mask is None or all(flags[at] for at, flags in self._by_part(action, mask))

    def allows_again(self, action: Any, mask: Mask) -> bool:
        """Whether a step of a route may be repeated. A search keeps to the mask in any case."""
        return self.are_advice or self.allows(action, mask)

    def nearest_allowed(self, action: Any, mask: Mask, rng: np.random.Generator) -> Any:
        """The action, with each masked part drawn again; None if nothing is allowed."""
        if mask is None or self.allows(action, mask):
            return action
        parts = self._by_part(action, mask)
        if not all(flags.any() for _, flags in parts):
            return None
        chosen = [at if flags[at] else rng.choice(np.flatnonzero(flags)) for at, flags in parts]
        return _action(self._space, chosen)

    def _by_part(self, action: Any, mask: np.ndarray) -> list[tuple[int, np.ndarray]]:
        chosen = np.ravel(action - getattr(self._space, "start", 0)).astype(int).tolist()
        return list(zip(chosen, np.split(mask, np.cumsum(self._sizes)[:-1]), strict=True))


def listed_actions(space: gym.Space, most: int) -> list[Any] | None:
    """Every action, or None if there are more than `most`."""
    sizes = _choices(space)
    if not sizes or math.prod(sizes) > most:
        return None
    return [_action(space, chosen) for chosen in itertools.product(*map(range, sizes))]


def allowed_indices(space: gym.Space, mask: np.ndarray) -> list[int]:
    """The places in `listed_actions` of those that a mask allows. It is the fast `Masks.allows`."""
    by_part = np.split(mask, np.cumsum(_choices(space))[:-1])
    return np.flatnonzero(functools.reduce(np.logical_and.outer, by_part)).tolist()


def _choices(space: gym.Space) -> list[int]:
    if isinstance(space, spaces.Discrete):
        return [int(space.n)]
    if isinstance(space, spaces.MultiDiscrete):
        return space.nvec.ravel().tolist()
    return [2] * math.prod(space.shape) if isinstance(space, spaces.MultiBinary) else []


def _action(space: Any, chosen: Any) -> Any:
    if isinstance(space, spaces.Discrete):
        return int(space.start + chosen[0])
    return (np.reshape(chosen, space.shape) + getattr(space, "start", 0)).astype(space.dtype)
