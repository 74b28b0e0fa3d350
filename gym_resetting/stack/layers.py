"""Reading a stack of wrappers, and the env at its bottom."""

import math
from typing import Any

import gymnasium as gym

from gym_resetting.stack.adapter import (
    adapter_for,
    declared,
)
from gym_resetting.stack.catalogue import ALTERS_TASK, Does, does, listed_name, package_of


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


def is_library_env(base: gym.Env) -> bool:
    """Whether the env's own class is from this package, or from one that has an adapter."""
    return package_of(type(base)) in ("gym_resetting", *declared("packages"))


def is_all_known(env: gym.Env) -> bool:
    """Whether the env and each of its wrappers come from the libraries that we know."""
    return is_library_env(env.unwrapped) and not layers_that(env, Does.UNKNOWN)


def time_limit(env: gym.Env) -> int | None:
    """The most steps in an episode, by any limit that is known."""
    limits = [layer._max_episode_steps for layer in layers_named(env, "TimeLimit")]
    return min(filter(None, [*limits, adapter_for(env).time_limit(env)]), default=None)


def repeats_of(layer: Any) -> int | None:
    """The inner steps that a wrapper which repeats actions takes for one, if it says."""
    counts = (vars(layer).get(name) for name in ("num_repeats", "_skip", "frame_skip"))
    return next((int(count) for count in counts if count is not None), None)


def inner_steps_in_one(env: gym.Env) -> int:
    """The steps of the bare env in one step of the stack, as far as its wrappers are known."""
    return math.prod(repeats_of(layer) or 1 for layer in layers_that(env, Does.REPEATS))


def numbered_states(env: gym.Env) -> tuple[int | None, int]:
    """How many observations there are and which is the first, if they are integers."""
    space = env.observation_space
    return (int(space.n), int(space.start)) if isinstance(space, gym.spaces.Discrete) else (None, 0)
