"""Getting an env's tabular model, or declining where the model would be wrong."""

import contextlib
import dataclasses
import math
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting.envs.grids import GridEnv
from gym_resetting.envs.model import TabularModel, has_table, numbers_of
from gym_resetting.interop.actions import RandomPolicy
from gym_resetting.interop.copies import copy_for_evaluation
from gym_resetting.interop.randomness import GlobalStreams
from gym_resetting.interop.success import INFO_KEYS, SuccessLike, SuccessWatch
from gym_resetting.interop.wrappers import altering_wrappers, is_library_env, time_limit

_STEPS_COMPARED = 5000


def model_of(env: gym.Env, success: SuccessLike = None) -> TabularModel | None:
    """The model, with its goals as the success rule has them; None if there is no such model."""
    if _obstacle(env):
        return None
    model, watch = require_model(env), SuccessWatch(env, success)
    if watch.rule is None:
        return model if is_library_env(env.unwrapped) or _info_agrees(env, model) else None
    if watch.rule == "terminated":
        return dataclasses.replace(model, goal=model.terminated)
    goal = (model.reward > watch.reward_bound) & (model.probability > 0)
    # A model knows nothing of info, and its goals end the episode.
    if math.isnan(watch.reward_bound) or (goal & ~model.terminated).any():
        return None
    return dataclasses.replace(model, goal=goal)


def _info_agrees(env: gym.Env, model: TabularModel) -> bool:
    """If a user's env reports success in its info, whether that matches the goals read off `P`."""
    try:
        walker = copy_for_evaluation(env)
    except ValueError:
        return True
    rng = np.random.default_rng(0)
    policy = RandomPolicy(walker, rng)
    # An env that only describes a model may not run at all.
    with GlobalStreams(0).in_use(), contextlib.suppress(Exception):
        state, _ = walker.reset(seed=0)
        for _ in range(_STEPS_COMPARED):
            action = policy(state, {})
            successor, _, terminated, truncated, info = walker.step(action)
            told = [bool(info[key]) for key in INFO_KEYS if key in info]
            if told:
                pair = state - model.first_state, action - model.first_action
                goals = model.goal[pair] & (model.successor[pair] == successor - model.first_state)
                if told[0] != goals.any():
                    return False
            state = (
                walker.reset(seed=int(rng.integers(2**31)))[0]
                if terminated or truncated
                else successor
            )
    return True


def require_model(env: gym.Env) -> TabularModel:
    if obstacle := _obstacle(env):
        raise ValueError(
            f"env has no usable tabular model: {obstacle}. Pass one of this package's grids, or "
            "an env with a toy-text P and initial_state_distrib, with no altering wrapper"
        )
    base = env.unwrapped
    model = base.model if isinstance(base, GridEnv) else _read_toy_text(base)
    limit = time_limit(env)
    return model if limit is None else dataclasses.replace(model, time_limit=limit)


def _obstacle(env: gym.Env) -> str | None:
    base = env.unwrapped
    if wrappers := altering_wrappers(env):
        return f"the wrapper {wrappers[0]} may change the task"
    if not isinstance(base, GridEnv):
        if not (hasattr(base, "P") and hasattr(base, "initial_state_distrib")):
            return "it lacks P or initial_state_distrib"
        if not has_table(base):
            return "its P is not a toy-text table over Discrete spaces"
        if getattr(base, "fickle_passenger", False):
            return "a fickle passenger acts outside P"
    if _overrides_dynamics(base):
        return f"{type(base).__name__} overrides step or reset, which may act outside P"
    return None


def _overrides_dynamics(base: gym.Env) -> bool:
    """Whether a user's subclass inherits a library's P but steps or starts in its own way."""
    libraries = ("gymnasium.envs.toy_text", "gym_resetting.envs.grids")
    kind = type(base)
    return any(parent.__module__.startswith(libraries) for parent in kind.__mro__) and not all(
        method.__module__.startswith(libraries) for method in (kind.step, kind.reset)
    )


def _read_toy_text(base: Any) -> TabularModel:
    states, actions = numbers_of(base.observation_space), numbers_of(base.action_space)
    model = TabularModel.from_toy_text(base.P, base.initial_state_distrib, states, actions)
    letters = np.ravel(getattr(base, "desc", ()))
    if letters.size == model.n_states and letters.dtype.kind == "S" and b"G" in letters:
        # FrozenLake's map tells goals from holes whatever the rewards are.
        goal = model.terminated & (letters == b"G")[model.successor]
        return dataclasses.replace(model, goal=goal)
    return model
