"""Action masks: where an env gives one, and how to keep to it."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gym_resetting.envs.base import TabularEnv
from gym_resetting.envs.model import has_table, listed_outcomes, numbers_of
from gym_resetting.envs.network import NetworkEnv
from gym_resetting.interop.randomness import random_actions
from gym_resetting.interop.wrappers import Does, find_wrappers, is_library_env, layers

Mask = np.ndarray | None  # One flag for each choice of each part of an action, as in sb3-contrib.


class Masks:
    """Reads `action_masks()`, `info["action_mask"]` or `observation["action_mask"]`.

    A table `P` that lists only some of a state's actions overrules those.

    Attributes:
        are_advice: Whether a demonstration has succeeded with an action that its mask forbade.
    """

    def __init__(self, env: gym.Env) -> None:
        self._space: Any = env.action_space
        self._sizes = _choices(self._space)
        self._discrete_shape = isinstance(self._space, spaces.Discrete) and tuple(self._sizes)
        self._source: Any = None
        self.are_advice = False
        self._base: Any = env.unwrapped
        self._observes_states = not find_wrappers(env, Does.OBSERVATIONS)
        self._by_state = _masks_in_table(env)
        self.look_among(layers(env))

    def look_among(self, outside_in: list[Any]) -> None:
        """The outermost layer that has the method decides, as it does for MaskablePPO."""
        for layer in reversed(outside_in if self._sizes else []):
            method: Callable[[], Any] | None = getattr(layer, "action_masks", None)
            if callable(method) and layer.action_space == self._space:
                self._source = layer

    @property
    def has_own_source(self) -> bool:
        """Whether there may be a mask though neither the info nor the observation has one."""
        return self._by_state is not None or self._source is not None

    def now(self, observation: Any, info: Mapping[str, Any], is_present: bool = True) -> Mask:
        """The mask of a state. The env itself is asked only if it is still in that state."""
        if self._by_state is not None:
            is_shown = self._observes_states and observation is not None
            state = observation if is_shown else getattr(self._base, "s", None)
            if state is not None and (is_shown or is_present):
                return self._by_state[int(state) - int(self._base.observation_space.start)]
        if self._source is not None and is_present:
            given = self._source.action_masks()
        elif (given := info.get("action_mask")) is None and isinstance(observation, dict):
            given = observation.get("action_mask")
        if given is None or not self._sizes:
            return None
        if type(given) is np.ndarray and given.shape == self._discrete_shape:  # Far quicker.
            return given.astype(bool)
        is_in_parts = isinstance(given, (tuple, list)) and len(self._sizes) > 1
        flags = np.concatenate([*map(np.ravel, given)]) if is_in_parts else np.ravel(given)
        if isinstance(self._space, spaces.MultiBinary) and flags.size == len(self._sizes):
            flags = np.stack([flags != 1, flags != 0], axis=1).ravel()  # Gymnasium's: 2 is free.
        # Another size means a mask for the actions of some layer further in.
        return flags.astype(bool) if flags.size == sum(self._sizes) else None

    def allows(self, action: Any, mask: Mask) -> bool:
        if mask is not None and isinstance(self._space, spaces.Discrete):  # Far quicker.
            return bool(mask[int(action) - self._space.start])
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


class LegalActions(Masks):
    """The actions that learners and walkers may take. Any table `P` decides, before any mask.

    So all six of Taxi's actions are legal, and its mask is only advice.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self._all_are_legal = self._by_state is None and _has_table(env)

    def now(self, observation: Any, info: Mapping[str, Any], is_present: bool = True) -> Mask:
        return None if self._all_are_legal else super().now(observation, info, is_present)


class RandomPolicy:
    """Draws actions uniformly from the legal ones."""

    def __init__(self, env: gym.Env, rng: np.random.Generator) -> None:
        self._legal, self._rng = LegalActions(env), rng
        self._actions = random_actions(env.action_space, rng)
        self.has_met_a_mask = False

    def __call__(self, observation: Any, info: Mapping[str, Any]) -> Any:
        """An action for the present state, or None if it has no legal one."""
        action, mask = next(self._actions), self._legal.now(observation, info)
        if mask is None:
            return action
        self.has_met_a_mask = self.has_met_a_mask or not mask.all()
        return self._legal.nearest_allowed(action, mask, self._rng)


def _has_table(env: gym.Env) -> bool:
    base = env.unwrapped
    is_ours = isinstance(base, TabularEnv)  # Its `P` is slow to build.
    return env.action_space == base.action_space and (is_ours or has_table(base))


def _masks_in_table(env: gym.Env) -> np.ndarray | None:
    """By state and action, what the env's `P` lists; None if it has none, or lists everything."""
    base: Any = env.unwrapped
    if isinstance(base, NetworkEnv) and _has_table(env):
        return base.model.legal
    if isinstance(base, TabularEnv) or is_library_env(base) or not _has_table(env):
        return None
    states, actions = numbers_of(base.observation_space), numbers_of(base.action_space)
    rows = (listed_outcomes(base.P, state, actions.start) for state in states)
    listed = np.array([[action in row for action in actions] for row in rows])
    return None if listed.all() else listed


def listed_actions(space: gym.Space, most: int) -> list[Any] | None:
    """Every action, or None if there are more than `most`."""
    sizes = _choices(space)
    if not sizes or math.prod(sizes) > most:
        return None
    return [_action(space, chosen) for chosen in itertools.product(*map(range, sizes))]


def flags_by_action(space: gym.Space, mask: np.ndarray) -> np.ndarray:
    """Which of `listed_actions` a mask allows. It is the fast `Masks.allows`."""
    if isinstance(space, spaces.Discrete):
        return mask
    by_part = np.split(mask, np.cumsum(_choices(space))[:-1])
    return functools.reduce(np.logical_and.outer, by_part).ravel()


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
