"""Getting an env's tabular model, or declining where the model would be wrong."""

import contextlib
import dataclasses
import math
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting import _memory
from gym_resetting.envs.grids import GridEnv
from gym_resetting.envs.model import (
    Outcomes,
    TabularModel,
    ToyTextP,
    has_table,
    listed_outcomes,
    numbers_of,
)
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
    """The model with the env's own goals, or an error that says why there is none."""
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
    model = _from_toy_text(base.P, base.initial_state_distrib, states, actions)
    letters = np.ravel(getattr(base, "desc", ()))
    if letters.size == model.n_states and letters.dtype.kind == "S" and b"G" in letters:
        # FrozenLake's map tells goals from holes whatever the rewards are.
        goal = model.terminated & (letters == b"G")[model.successor]
        return dataclasses.replace(model, goal=goal)
    return model


def _from_toy_text(table: ToyTextP, start: Any, states: range, actions: range) -> TabularModel:
    """Read a toy-text `P`. An ending is a goal if it pays, or if no ending pays more.

    The actions that it lists for a state are the legal ones. To reach a state with none ends
    the episode.
    """
    n_states, n_actions = len(states), len(actions)
    listed = [listed_outcomes(table, state, actions.start) for state in states]
    if not any(listed) or not all(action in actions for row in listed for action in row):
        raise ValueError(
            f"the env's P must list actions from {actions[0]} to {actions[-1]}, for the states "
            f"{states[0]} to {states[-1]}"
        )
    merged = {
        (state, action - actions.start): _merge_duplicates(outcomes, states.start)
        for state, row in enumerate(listed)
        for action, outcomes in row.items()
    }
    shape = (n_states, n_actions, max(map(len, merged.values())))
    _memory.fits_in_memory("the model", 64.0 * np.prod(shape), "use a smaller env")
    packed = np.zeros((*shape, 4))
    for pair, outcomes in merged.items():
        packed[pair][: len(outcomes)] = outcomes
    probability, successor, reward, ends = (packed[..., i].copy() for i in range(4))
    is_final = np.array([not row for row in listed])
    totals = probability.sum(axis=2)[tuple(zip(*merged, strict=True))]
    start = np.asarray(start, dtype=float)
    if start.shape == (states.stop,) and states.start > 0:
        start = start[states.start :]  # It was indexed by the env's numbers.
    if (
        start.shape != (n_states,)
        or not np.allclose([*totals, start.sum()], 1)
        or min(probability.min(), start.min(), successor.min()) < 0
        or successor.max() >= n_states
    ):
        raise ValueError(
            "the env's P and initial_state_distrib must hold probabilities that sum to 1, "
            f"over the states {states[0]} to {states[-1]}"
        )
    terminated = (ends > 0) | (is_final[successor.astype(int)] & (probability > 0))
    goal = terminated & ((reward > 0) | (reward == reward[terminated].max(initial=-np.inf)))
    # As in FrozenLake, any step from a final state stays there and ends, unpaid.
    probability[is_final, :, 0] = terminated[is_final, :, 0] = 1
    successor[is_final, :, 0] = np.flatnonzero(is_final)[:, None]
    arrays = probability, successor.astype(np.int32), reward, terminated, goal, start
    return TabularModel(*arrays, first_state=states.start, first_action=actions.start)


def _merge_duplicates(outcomes: Outcomes, first_state: int) -> Outcomes:
    total: dict[tuple[int, float, bool], float] = {}
    for probability, successor, reward, terminated in outcomes:
        key = (int(successor) - first_state, float(reward), bool(terminated))
        total[key] = total.get(key, 0.0) + probability
    return sorted(((p, *key) for key, p in total.items() if p != 0), key=lambda row: -row[0])
