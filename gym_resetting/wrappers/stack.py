"""What a learner must know about the wrappers around a reset wrapper."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting.envs.inspection import alters_observations, layers
from gym_resetting.wrappers.reset import ResetWrapper

_RECORDERS = ("HumanRendering", "Monitor", "RecordVideo", "RenderCollection")
_FIX = "Put the reset wrapper outside every observation wrapper, or use mode='truncate'"


def reset_wrappers(env: gym.Env) -> list[ResetWrapper]:
    return [layer for layer in layers(env) if isinstance(layer, ResetWrapper)]


def check_wrapper_order(env: gym.Env) -> None:
    """Refuse a stack in which `pre_reset_obs` would miss an observation wrapper."""
    culprit = None
    for layer in layers(env):
        if culprit and isinstance(layer, ResetWrapper) and layer.mode == "teleport":
            raise ValueError(
                f"{culprit} is outside the reset wrapper, so info['pre_reset_obs'] would not "
                f"pass through it. {_FIX}"
            )
        if alters_observations(layer):
            culprit = type(layer).__name__


def check_unaltered(sent: Any, received: Any) -> None:
    """Catch, at a teleport, an outer wrapper that `check_wrapper_order` could not see."""
    if not _same(sent, received):
        raise ValueError(
            "a wrapper outside the reset wrapper changes observations, so "
            f"info['pre_reset_obs'] does not match them. {_FIX}"
        )


def _same(sent: Any, received: Any) -> bool:
    if isinstance(sent, dict):
        return isinstance(received, dict) and all(
            key in sent and _same(sent[key], received[key]) for key in received
        )
    if isinstance(sent, tuple):
        parts = list(received) if np.iterable(received) else []
        return len(sent) == len(parts) and all(map(_same, sent, parts))
    received = np.asarray(received)  # A vector env casts to the space's dtype.
    return received.dtype != object and np.array_equal(np.asarray(sent, received.dtype), received)


def copy_without_resets(env: gym.Env) -> gym.Env:
    """A copy for evaluation, without the reset wrappers, the recorders or the window."""
    # Whatever deepcopy finds in its memo it uses in place of a copy.
    memo: dict[int, Any] = {}
    try:
        for layer in reversed(layers(env)):
            if isinstance(layer, gym.Wrapper) and (
                isinstance(layer, ResetWrapper) or type(layer).__name__ in _RECORDERS
            ):
                memo[id(layer)] = copy.deepcopy(layer.env, memo)
        duplicate = copy.deepcopy(env, memo)
    except TypeError as error:
        raise ValueError(f"env cannot be copied for evaluation ({error}); pass eval_env") from error
    duplicate.unwrapped.render_mode = None if env.render_mode == "human" else env.render_mode
    return duplicate
