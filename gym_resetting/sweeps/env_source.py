"""A recipe for a user's env that can be sent to another process, and told from other recipes."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, load_env_creator

from gym_resetting._identity import describe
from gym_resetting.envs.inspection import as_env, layers
from gym_resetting.wrappers.stack import reset_wrappers

EnvLike = str | gym.Env | Callable[..., gym.Env]


@dataclasses.dataclass(frozen=True)
class EnvSource:
    make: Callable[[], gym.Env]
    name: str
    description: dict[str, Any]


def env_source(env: EnvLike, kwargs: Mapping[str, Any]) -> tuple[EnvSource, gym.Env]:
    """The recipe, and one env made from it."""
    make: Callable[[], gym.Env]
    if isinstance(env, str):
        sample = as_env(env, kwargs)
        make = functools.partial(gym.make, _portable(sample.spec))
    elif isinstance(env, gym.Env):
        if kwargs:
            raise ValueError("env_kwargs apply to an id or a factory, but env is already made")
        make = functools.partial(copy.deepcopy, env)
        sample = env
    elif callable(env):
        make = functools.partial(env, **kwargs)
        sample = make()
    else:
        raise ValueError(f"env must be an id, an env or a function that makes one, got {env!r}")
    if not isinstance(sample, gym.Env):
        raise ValueError(f"the env factory must return a Gymnasium env, got {sample!r}")
    if reset_wrappers(sample):
        raise ValueError("env has a reset wrapper, which would spoil the baseline; pass it without")

    base = sample.unwrapped
    name = base.spec.id.removeprefix("gym_resetting/") if base.spec else type(base).__name__
    description: dict[str, Any] = {
        "name": name,
        "kwargs": dict(base.spec.kwargs if base.spec else kwargs),
        "wrappers": [
            [type(layer).__name__, getattr(layer, "_saved_kwargs", None)]
            for layer in layers(sample)[:-1]
            if not isinstance(layer, (gym.wrappers.PassiveEnvChecker, gym.wrappers.OrderEnforcing))
        ],
    }
    if callable(env):
        description["factory"] = env
    elif base.spec is None:
        # With no spec, an env's plain attributes are the only trace of its arguments.
        description["attributes"] = {
            key: value for key, value in vars(base).items() if isinstance(value, (int, float, str))
        }
    return EnvSource(make, name, describe(description)), sample


def _portable(spec: EnvSpec | None) -> EnvSpec:
    """A spec that holds its class itself, since a worker has neither registry nor `__main__`."""
    assert spec is not None
    if isinstance(spec.entry_point, str):
        creator: Any = load_env_creator(spec.entry_point)
        return dataclasses.replace(spec, entry_point=creator)
    return spec
