"""Envs that show a goal dict, which is heard also beneath wrappers that flatten or filter it."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gym_resetting.adapters.views import Scene
from gym_resetting.spaces.values import numbers_in
from gym_resetting.stack.layers import layers
from gym_resetting.stack.patching import Tap, overridden

_KEYS = ("achieved_goal", "desired_goal")
_MOST_HANDS = 32


class Goal(NamedTuple):
    """The numbers in a goal dict."""

    achieved: np.ndarray
    desired: np.ndarray
    rest: np.ndarray  # The entry "observation".

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.desired - self.achieved))


class GoalListener:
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
        """Step the env, and note the goal dict of that step."""
        if self._layer is None:
            return self._stepper.step(action)
        tap = Tap(self._layer.step, lambda result: _goal_in(result[0]))
        with overridden(self._layer, step=tap):
            result = self._stepper.step(action)
        self.latest = tap.results[-1] if tap.results else None
        return result


class GoalScene:
    """Reads a scene off the goal dict. Each goal-sized piece of "observation" may be the hand.

    A walker that has fallen over has no scene, since it gets no farther, however near it is.
    """

    def __init__(self, listener: GoalListener, has_fallen: Callable[[], bool] | None) -> None:
        self._listener, self._has_fallen = listener, has_fallen
        self.has_legs = has_fallen is not None

    def now(self) -> Scene | None:
        if (goal := self._listener.latest) is None or (self._has_fallen and self._has_fallen()):
            return None
        size = len(goal.achieved)
        hands = np.nan_to_num(goal.rest[: size * min(len(goal.rest) // size, _MOST_HANDS)])
        return Scene(goal.achieved[None], hands.reshape(-1, size), goal.desired)


def _has_goals(layer: gym.Env) -> bool:
    space = getattr(layer, "observation_space", None)
    return isinstance(space, gym.spaces.Dict) and all(key in space.spaces for key in _KEYS)


def _goal_in(observation: Any) -> Goal | None:
    if not isinstance(observation, Mapping):
        return None
    goal = Goal(*(numbers_in(observation.get(key, ())) for key in (*_KEYS, "observation")))
    is_comparable = goal.achieved.shape == goal.desired.shape and goal.achieved.size
    return goal if is_comparable and np.isfinite(goal.distance) else None
