"""Hearing an env's goal dict, also beneath the wrappers that flatten or filter it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gym_resetting.spaces.values import numbers_in
from gym_resetting.stack.layers import layers
from gym_resetting.stack.patching import Tap, overridden

_KEYS = ("achieved_goal", "desired_goal")


class Goal(NamedTuple):
    achieved: np.ndarray
    desired: np.ndarray
    rest: np.ndarray  # The entry "observation".

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.desired - self.achieved))


class GoalEar:
    """Steps an env, and keeps what the innermost layer with a goal dict has shown.

    Attributes:
        latest: None if the env has no such dict, or if its two goals cannot be compared.
    """

    def __init__(self, env: gym.Env, stepper: Any) -> None:
        self._stepper = stepper
        self._layer = next((x for x in reversed(layers(env)) if _has_goals(x)), None)
        self.latest: Goal | None = None

    @property
    def has_goals(self) -> bool:
        return self._layer is not None

    def step(self, action: Any) -> Any:
        if self._layer is None:
            return self._stepper.step(action)
        tap = Tap(self._layer.step, lambda result: _goal_in(result[0]))
        with overridden(self._layer, step=tap):
            result = self._stepper.step(action)
        self.latest = tap.results[-1] if tap.results else None
        return result


def _has_goals(layer: gym.Env) -> bool:
    space = getattr(layer, "observation_space", None)
    return isinstance(space, gym.spaces.Dict) and all(key in space.spaces for key in _KEYS)


def _goal_in(observation: Any) -> Goal | None:
    if not isinstance(observation, Mapping):
        return None
    goal = Goal(*(numbers_in(observation.get(key, ())) for key in (*_KEYS, "observation")))
    is_comparable = goal.achieved.shape == goal.desired.shape and goal.achieved.size
    return goal if is_comparable and np.isfinite(goal.distance) else None
