"""A factory that makes the user's env again and again, here or in another process."""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, load_env_creator

from gym_resetting._identity import describe
from gym_resetting.making import naming
from gym_resetting.making.copies import copy_env
from gym_resetting.stack.catalogue import CHECKERS, Does, listed_name
from gym_resetting.stack.layers import layers


@dataclasses.dataclass(frozen=True)
class EnvFactory:
    make_bare: Callable[[], gym.Env]
    wrappers: tuple[Callable[[gym.Env], gym.Env], ...]
    description: dict[str, Any]  # As JSON. A sweep's folder is tied to it.

    def __call__(self) -> gym.Env:
        return naming.wrapped(self.make_bare(), self.wrappers)

    def wrapped_in(self, wrapper: type[gym.Wrapper]) -> Self:
        listed = [[wrapper.__name__, {}], *self.description["wrappers"]]
        return dataclasses.replace(
            self,
            wrappers=(*self.wrappers, wrapper),
            description={**self.description, "wrappers": listed},
        )


def factory_for(
    env: naming.EnvLike,
    kwargs: Mapping[str, Any] | None = None,
    wrappers: Iterable[naming.WrapperLike] = (),
) -> EnvFactory:
    env, kwargs = naming.resolved(env), kwargs or {}
    outer = tuple(naming.resolved_wrappers(wrappers))
    bare = naming.made(env, kwargs)
    make: Callable[[], gym.Env]
    if isinstance(env, str):
        make = functools.partial(gym.make, with_class(bare.spec))
    elif isinstance(env, gym.Env) or naming.made(env, kwargs).unwrapped is bare.unwrapped:
        # A copy of a copy, so that what the owner does with the env later changes nothing.
        make = functools.partial(copy_env, copy_env(bare, without=Does.RECORDS))
    else:
        make = functools.partial(naming.made, env, dict(kwargs))
    sample = naming.wrapped(make(), outer) if outer else bare
    return EnvFactory(make, outer, _description(env, kwargs, sample))


def with_class(spec: EnvSpec | None) -> EnvSpec:
    """A spec that holds its class itself, since a worker has neither registry nor `__main__`."""
    assert spec is not None
    if isinstance(spec.entry_point, str):
        creator: Any = load_env_creator(spec.entry_point)
        return dataclasses.replace(spec, entry_point=creator)
    return spec


def _description(env: naming.EnvLike, kwargs: Mapping[str, Any], sample: gym.Env) -> dict[str, Any]:
    """Stored folders hold this, so its form is fixed. `sweeps/code_digests.py` looks deeper."""
    base = sample.unwrapped
    description: dict[str, Any] = {
        "name": naming.name_of(sample),
        "kwargs": dict(base.spec.kwargs if base.spec else kwargs),
        "wrappers": [
            [type(layer).__name__, getattr(layer, "_saved_kwargs", None)]
            for layer in layers(sample)[:-1]
            if listed_name(layer) not in CHECKERS
        ],
    }
    if isinstance(env, type):
        description["factory"] = re.sub(r"_env_file_\w+\.", "", repr(env))
    elif callable(env):
        description["factory"] = env
    elif base.spec is None:
        # With no spec, an env's plain attributes are the only trace of its arguments.
        description["attributes"] = {
            key: value for key, value in vars(base).items() if isinstance(value, (int, float, str))
        }
    return describe(description)
