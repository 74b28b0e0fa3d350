"""What an env shows in its present state. That is known only for libraries' envs and wrappers."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from gym_resetting.envs.base import GoalEnv
from gym_resetting.interop.values import copied, same_values
from gym_resetting.interop.wrappers import Does, does, find_wrappers, is_library_env, listed_name
from gym_resetting.snapshots import atari
from gym_resetting.snapshots.state import Snapshot, Stack

_STALE_SCALING = (
    "the observation could not be worked out afresh, so it is scaled as it was when the "
    "snapshot was taken. Put the normaliser outside the other observation wrappers."
)


def current_observation(env: gym.Env) -> Any:
    """The observation, or None if it is unknown or has noise in it. The env is left as it was."""
    if (read := _reader(env)) is None:
        return None
    stack = Stack(env)
    present = stack.save()
    try:
        with stack.bypass_monitors():
            observation = copy.deepcopy(read())
        return None if stack.has_drawn_since(present) else observation
    except AttributeError:  # One of the few library envs that have no getter.
        return None
    finally:
        stack.load(present, streams=True)


def observation_after_load(
    stack: Stack, saved: Snapshot, known: Any, warn: Callable[[str], object]
) -> Any:
    """The observation of a snapshot that has just been loaded, as it is scaled today; or None."""
    then, now = saved.scaling, stack.scaling()
    if known is not None and all(map(same_values, then, now)):
        return copied(known)
    if known is not None and len(now) == 1:
        outermost = find_wrappers(stack.env, Does.OBSERVATIONS)[0]
        if Does.ADAPTS in does(outermost):
            raw = known * then[0][1] + then[0][0]
            return ((raw - now[0][0]) / now[0][1]).astype(known.dtype)
    if (observation := current_observation(stack.env)) is not None:
        saved.observation, saved.scaling = copied(observation), now
        return observation
    if known is not None:
        warn(_STALE_SCALING)
    return copied(known)


def observation_of(saved: Snapshot) -> Any:
    """What `restore` returns for a user's snapshot. The env is left as it was."""
    if saved.observation is None:
        stack = Stack(saved.state_dict.root[-1])
        present = stack.save()
        try:
            saved.observation = observation_after_load(stack, saved, stack.load(saved), id)
        finally:
            stack.load(present, streams=True)
    return saved.observation


def _reader(layer: Any) -> Callable[[], Any] | None:
    """A function that gives the layer's present observation, if one is known."""
    if not isinstance(layer, gym.Wrapper):
        return functools.partial(_read_env, layer) if is_library_env(layer) else None
    name, kind = listed_name(layer), does(layer)
    if Does.UNKNOWN in kind or name == "DelayObservation":  # What that showed has left its queue.
        return None
    wrapper: Any = layer
    if name == "FrameStackObservation":
        space, frames = layer.env.observation_space, wrapper.obs_queue
        stacked: Any = create_empty_array(space, len(frames))
        return lambda: concatenate(space, frames, stacked)
    if name == "AtariPreprocessing":
        return wrapper._get_obs
    if (inner := _reader(layer.env)) is None or Does.OBSERVATIONS not in kind:
        return inner
    if Does.REPEATS in kind:
        return lambda: _pooled(wrapper._obs_buffer, inner())
    show = wrapper._get_obs if name == "TimeFeatureWrapper" else wrapper.observation
    return lambda: show(inner())


def _read_env(base: Any) -> Any:
    """The observation of one of the libraries' envs, by the getter that its family has."""
    if isinstance(base, GoalEnv):
        return base.observe()
    if hasattr(base, "ale"):
        return atari.observe(base)
    if hasattr(base, "point_env"):
        return base._get_obs(base.point_env._get_obs()[0])
    if inner := getattr(base, "ant_env", None) or getattr(base, "robot_env", None):
        return base._get_obs(inner._get_obs())
    for name in ("_get_obs", "_get_ob", "gen_obs"):
        if hasattr(base, name):
            return getattr(base, name)()
    return int(base.s) if hasattr(base, "s") else np.array(base.state, np.float32)


def _pooled(frames: np.ndarray, latest: Any) -> Any:
    """The maximum of two frames, unless a reset has just left them out of date."""
    return frames.max(axis=0) if same_values(frames[1], latest) else latest
