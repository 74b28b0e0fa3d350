"""Making an env from an id, and reading its wrappers, time limit and goals."""

from collections.abc import Mapping
from typing import Any, SupportsFloat

import gymnasium as gym

from gym_resetting import _checks
from gym_resetting.envs.base import GoalEnv

# Wrappers that leave observations, actions and rewards as they are. They go by name, since some
# belong to packages that may not be installed.
_TRANSPARENT = {
    "HumanRendering",
    "Monitor",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "RecordVideo",
    "RenderCollection",
    "ResetWrapper",
    "SharpResetWrapper",
    "StochasticResetWrapper",
    "TimeLimit",
}


def as_env(env: gym.Env | str, kwargs: Mapping[str, Any] | None = None) -> gym.Env:
    if isinstance(env, gym.Env):
        return env
    if not isinstance(env, str):
        raise ValueError(f"env must be a single Gymnasium env or its id, got {env!r}")
    try:
        return gym.make(env, **(kwargs or {}))
    except (gym.error.UnregisteredEnv, gym.error.DeprecatedEnv) as error:
        hint = _checks.suggestion(env, gym.registry) or " For an env of package P, write P:ID."
        raise ValueError(f"unknown env id {env!r}.{hint}") from error
    except (TypeError, LookupError, AssertionError, AttributeError) as error:
        if not kwargs:
            raise
        raise ValueError(f"env_kwargs {dict(kwargs)} do not fit {env}: {error!r}") from error


def layers(env: gym.Env) -> list[gym.Env]:
    """The env's wrappers from the outside in, and then the env itself."""
    found = [env]
    while isinstance(found[-1], gym.Wrapper):
        found.append(found[-1].env)
    return found


def altering_wrappers(env: gym.Env) -> list[str]:
    """The names of the wrappers that may change observations, actions or rewards."""
    names = (type(layer).__name__ for layer in layers(env)[:-1])
    return [name for name in names if name not in _TRANSPARENT]


def alters_observations(layer: gym.Env) -> bool:
    return isinstance(layer, gym.Wrapper) and (
        isinstance(layer, (gym.ObservationWrapper, gym.wrappers.MaxAndSkipObservation))
        or layer.observation_space != layer.env.observation_space
    )


def time_limit(env: gym.Env) -> int | None:
    limiters = (layer for layer in layers(env) if isinstance(layer, gym.wrappers.TimeLimit))
    return min((layer._max_episode_steps for layer in limiters), default=None)


def state_count(env: gym.Env) -> int | None:
    """The number of states, if the observations are the integers from 0."""
    space = env.observation_space
    return int(space.n) if isinstance(space, gym.spaces.Discrete) and space.start == 0 else None


def is_goal(
    env: gym.Env | None,
    reward: SupportsFloat,
    previous_reward: SupportsFloat,
    info: Mapping[str, Any],
) -> bool:
    """Whether a terminating step is a success, and not a hole or a crash.

    `info["is_success"]` decides if it is there. Otherwise a success pays a reward, or ends a run
    of step penalties without a worse one.
    """
    if "is_success" in info:
        return bool(info["is_success"])
    if env is not None and isinstance(env.unwrapped, GoalEnv):
        return True
    last, before = float(reward), float(previous_reward)
    return last > 0 or (before < 0 and last >= before)
