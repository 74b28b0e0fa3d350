"""Reading a stack of wrappers, and the env at its bottom."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting.foreign.catalogue import ALTERS_TASK, Does, does, listed_name, package_of

_MISSING = object()


def layers(env: gym.Env) -> list[Any]:
    """The env's wrappers from the outside in, and then the env itself."""
    found = [env]
    while isinstance(found[-1], gym.Wrapper):
        found.append(found[-1].env)
    return found


def layers_that(env: gym.Env, any_of: Does) -> list[Any]:
    return [layer for layer in layers(env) if does(layer) & any_of]


def layers_named(env: gym.Env, *names: str) -> list[Any]:
    return [layer for layer in layers(env) if listed_name(layer) in names]


def altering_wrappers(env: gym.Env) -> list[str]:
    """The names of the wrappers that may change the task."""
    return [type(layer).__name__ for layer in layers_that(env, ALTERS_TASK | Does.UNKNOWN)]


def comes_from(base: gym.Env, *modules: str) -> bool:
    """Whether the env's class, or one of its ancestors, is defined under one of these modules."""
    return any((kind.__module__ or "").startswith(modules) for kind in type(base).__mro__)


def is_minigrid(base: gym.Env) -> bool:
    return comes_from(base, "minigrid.minigrid_env")


def is_library_env(base: gym.Env) -> bool:
    known = ("gymnasium", "gym_resetting", "minigrid", "gymnasium_robotics", "ale_py")
    return package_of(type(base)) in known


def is_all_known(env: gym.Env) -> bool:
    """Whether the env and each of its wrappers come from the libraries that we know."""
    return is_library_env(env.unwrapped) and not layers_that(env, Does.UNKNOWN)


def time_limit(env: gym.Env) -> int | None:
    """The most steps in an episode. BabyAI sets its limit at a reset, and has none before."""
    limits = [layer._max_episode_steps for layer in layers_named(env, "TimeLimit")]
    if is_minigrid(env.unwrapped):
        limits.append(env.get_wrapper_attr("max_steps"))
    return min(filter(None, limits), default=None)


def state_count(env: gym.Env) -> int | None:
    """The number of states, if the observations are the integers from 0."""
    space = env.observation_space
    return int(space.n) if isinstance(space, gym.spaces.Discrete) and space.start == 0 else None


@contextlib.contextmanager
def overridden(layer: Any, **attributes: Any) -> Iterator[None]:
    """Give one object other attributes or methods, for the length of the block."""
    own = vars(layer)
    before = {name: own.get(name, _MISSING) for name in attributes}
    own.update(attributes)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is _MISSING:
                own.pop(name, None)
            else:
                own[name] = value


class Tap:
    """Stands in for a method, and keeps what it returns."""

    def __init__(
        self, method: Callable[..., Any], keep: Callable[[Any], Any] | None = None
    ) -> None:
        self.method, self._keep = method, keep
        self.results: list[Any] = []

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        result = self.method(*arguments, **keywords)
        self.results.append(result if self._keep is None else self._keep(result))
        return result


def same_values(first: Any, second: Any) -> bool:
    """Whether two observations hold the same values, whatever their number types."""
    if isinstance(first, dict):
        return (
            isinstance(second, dict)
            and first.keys() == second.keys()
            and all(same_values(first[key], second[key]) for key in first)
        )
    if isinstance(first, tuple):
        parts = list(second) if np.iterable(second) else []
        return len(first) == len(parts) and all(map(same_values, first, parts))
    try:
        left, right = np.asarray(first), np.asarray(second)
        return np.array_equal(left, right, equal_nan=left.dtype.kind == right.dtype.kind == "f")
    except (TypeError, ValueError):
        return False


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
