"""Ways to read an env's present observation: those that are known, and those worth a trial."""

import contextlib
import copy
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting.envs.base import GoalEnv
from gym_resetting.interop.callers import overridden
from gym_resetting.interop.values import same_values
from gym_resetting.interop.wrappers import Does, does, is_library_env, listed_name
from gym_resetting.snapshots.adapter import (
    WRAPPER_ADAPTERS,
    WrapperAdapter,
    adapter_for,
    wrapper_adapter,
)
from gym_resetting.snapshots.kinds import has
from gym_resetting.snapshots.parts import attributes_of

# From an env, and the observations of the envs that it holds, by the name of their attribute.
Reader = Callable[[Any, dict[str, Any]], Any]
MoreReaders = Callable[[Any], Iterator[Reader]]  # From the function `step`.
_GETTERS = ("_get_obs", "_get_ob", "gen_obs", "_get_observation", "get_obs", "get_observation")


def known_reader(layer: Any) -> Reader | None:
    """The reader of a library's env or wrapper, or None if one has to be found by trial."""
    if not isinstance(layer, gym.Wrapper):
        return _read_library_env if is_library_env(layer) else None
    if Does.UNKNOWN in (kind := does(layer)):
        return None
    if Does.OBSERVATIONS not in kind:
        return _passed_on
    is_pooled = Does.REPEATS in kind and listed_name(layer) not in WRAPPER_ADAPTERS
    return _pooled_frames if is_pooled else wrapper_adapter(layer).observe


def _read_library_env(base: Any, _: Any) -> Any:
    """Ask the env's adapter, and else its usual getter."""
    if isinstance(base, GoalEnv):
        return base.observe()
    if (observation := adapter_for(base).observe(base)) is not None:
        return observation
    for name in _GETTERS:
        if hasattr(base, name):
            return getattr(base, name)()
    return int(base.s) if hasattr(base, "s") else np.array(base.state, np.float32)


def _passed_on(layer: Any, inner: dict[str, Any]) -> Any:
    return inner["env"]


def _pooled_frames(layer: Any, inner: dict[str, Any]) -> Any:
    """The maximum of two frames, unless a reset has just left the buffer out of date."""
    fresh = same_values(layer._obs_buffer[1], inner["env"])
    return layer._obs_buffer.max(axis=0) if fresh else inner["env"]


def _call(name: str) -> Reader:
    return lambda layer, _: getattr(layer, name)()


def from_its_code(layer: Any, more: MoreReaders | None) -> Iterator[Reader]:
    """The readers that the methods of an unknown env or wrapper suggest."""
    if isinstance(layer, gym.Wrapper):
        yield from (_passed_on, WrapperAdapter().observe)
    yield from more(type(layer).step) if more else ()
    yield from map(_call, filter(functools.partial(has, layer), _GETTERS))
    # A method that both `step` and `reset` call is likely to build the observation.
    methods = [inspect.unwrap(getattr(type(layer), name)) for name in ("step", "reset")]
    step, reset = (set(getattr(method, "__code__", _call.__code__).co_names) for method in methods)
    shared = step & reset - {"step", "reset", "render", "close"}
    yield from (_call(name) for name in sorted(shared) if callable(getattr(type(layer), name, 0)))


def from_its_attributes(layer: Any) -> Iterator[Reader]:
    names = (name for name in attributes_of(layer) if "random" not in name)
    yield from (functools.partial(_attribute, name) for name in names)


def _attribute(name: str, layer: Any, inner: Any) -> Any:
    value = attributes_of(layer)[name]
    space = layer.observation_space if isinstance(layer, gym.Env) else None
    return np.array(value, space.dtype) if space is not None and space.shape else value


def through(method: str, arguments: tuple[Any, ...], results: dict[str, Any]) -> Reader:
    """Run an adapter's own `step` or `reset`, while the envs in it stand still and only report."""

    def read(layer: Any, inner: dict[str, Any]) -> Any:
        with contextlib.ExitStack() as stack:
            for name, result in results.items():
                report = _with_observation(copy.deepcopy(result), inner[name], method)
                stand_in = {method: lambda *_, report=report, **__: report}
                stack.enter_context(overridden(attributes_of(layer)[name], **stand_in))
            return observation_in(getattr(layer, method)(*copy.deepcopy(arguments)), method)

    return read


def observation_in(result: Any, method: str) -> Any:
    """Of a result of Gymnasium, of the old Gym or of dm_env."""
    if hasattr(type(result), "observation"):
        return result.observation
    return result[0] if _comes_first(result, method) else result


def _with_observation(result: Any, observation: Any, method: str) -> Any:
    if hasattr(type(result), "observation"):
        return result._replace(observation=observation)
    return (observation, *result[1:]) if _comes_first(result, method) else observation


def _comes_first(result: Any, method: str) -> bool:
    if not isinstance(result, tuple) or len(result) < 2:
        return False
    return method == "step" or (len(result) == 2 and isinstance(result[1], dict))
