"""Getting an env's tabular model, or declining where the model would be wrong."""

import dataclasses

import gymnasium as gym
import numpy as np

from gym_resetting.envs.grids import GridEnv
from gym_resetting.envs.inspection import altering_wrappers, state_count, time_limit
from gym_resetting.model import TabularModel


def model_of(env: gym.Env) -> TabularModel | None:
    return None if _obstacle(env) else require_model(env)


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
        actions = base.action_space
        if not (hasattr(base, "P") and hasattr(base, "initial_state_distrib")):
            return "it lacks P or initial_state_distrib"
        if not (state_count(base) and isinstance(actions, gym.spaces.Discrete)) or actions.start:
            return "its spaces are not Discrete from 0"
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


def _read_toy_text(base: gym.Env) -> TabularModel:
    assert isinstance(base.action_space, gym.spaces.Discrete)
    table, start = base.get_wrapper_attr("P"), base.get_wrapper_attr("initial_state_distrib")
    model = TabularModel.from_toy_text(
        table, start, state_count(base) or 0, int(base.action_space.n)
    )
    letters = np.ravel(getattr(base, "desc", ()))
    if letters.size == model.n_states and letters.dtype.kind == "S" and b"G" in letters:
        # FrozenLake's map tells goals from holes whatever the rewards are.
        goal = model.terminated & (letters == b"G")[model.successor]
        return dataclasses.replace(model, goal=goal)
    return model
