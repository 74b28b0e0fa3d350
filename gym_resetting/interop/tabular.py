"""Getting an env's tabular model, or declining where the model would be wrong."""

import contextlib
import dataclasses
import math
from itertools import chain
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting import _memory
from gym_resetting.envs.base import TabularEnv
from gym_resetting.envs.model import (
    Outcomes,
    TabularModel,
    ToyTextP,
    has_table,
    listed_outcomes,
    numbers_of,
)
from gym_resetting.interop.copies import copy_for_evaluation
from gym_resetting.interop.randomness import GlobalStreams, random_actions
from gym_resetting.interop.success import INFO_KEYS, SuccessLike, SuccessWatch
from gym_resetting.interop.wrappers import altering_wrappers, is_library_env, time_limit

_STEPS_COMPARED = 5000


def model_of(env: gym.Env, success: SuccessLike = None) -> TabularModel | None:
    """The model, with its goals as the success rule has them; None if there is no such model."""
    if _obstacle(env):
        return None
    model = _model(env)
    if success is None:
        return model if is_library_env(env.unwrapped) or _info_agrees(env, model) else None
    watch = SuccessWatch(env, success)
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
        walker = copy_for_evaluation(env, shared=vars(env.unwrapped).get("P"))
    except ValueError:
        return True
    rng = np.random.default_rng(0)
    actions, legal = random_actions(env.action_space, rng), model.legal
    # An env that only describes a model may not run at all.
    with GlobalStreams(0).in_use(), contextlib.suppress(Exception):
        state, _ = walker.reset(seed=0)
        for _ in range(_STEPS_COMPARED):
            row, action = state - model.first_state, next(actions)
            while not legal.item(row, action - model.first_action):
                action = next(actions)
            successor, _, terminated, truncated, info = walker.step(action)
            if told := info and [bool(info[key]) for key in INFO_KEYS if key in info]:
                pair = row, action - model.first_action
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
            f"env has no usable tabular model: {obstacle}. Pass one of this package's grids or "
            "networks, or an env with a toy-text P and initial_state_distrib, with no altering "
            "wrapper"
        )
    return _model(env)


def _model(env: gym.Env) -> TabularModel:
    base = env.unwrapped
    model = base.model if isinstance(base, TabularEnv) else _read_toy_text(base)
    limit = time_limit(env)
    return model if limit is None else dataclasses.replace(model, time_limit=limit)


def _obstacle(env: gym.Env) -> str | None:
    base = env.unwrapped
    if wrappers := altering_wrappers(env):
        return f"the wrapper {wrappers[0]} may change the task"
    if not isinstance(base, TabularEnv):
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
    libraries = ("gymnasium.envs.toy_text", "gym_resetting.envs")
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
    rows, listed = _listed(table, states, actions)
    keys = list(chain.from_iterable(rows))
    if not keys or not all(action in actions for action in set(keys)):
        raise ValueError(
            f"the env's P must list actions from {actions[0]} to {actions[-1]}, for the states "
            f"{states[0]} to {states[-1]}"
        )
    per_state = np.fromiter(map(len, rows), int, n_states)
    pairs = np.repeat(np.arange(n_states) * n_actions, per_state) - actions.start
    pairs += np.fromiter(keys, int, len(keys))
    owners, places, columns = _distinct_outcomes(listed)
    shape = (n_states, n_actions, int(places.max(initial=0)) + 1)
    _memory.fits_in_memory("the model", 64.0 * math.prod(shape), "use a smaller env")
    columns[1] -= states.start
    probability, successor, reward, ends = packed = [np.zeros(shape, x.dtype) for x in columns]
    slots = pairs[owners] * shape[2] + places
    for array, column in zip(packed, columns, strict=True):
        array.ravel()[slots] = column
    is_final, totals = per_state == 0, np.bincount(owners, columns[0], len(listed))
    start = np.asarray(start, dtype=float)
    if start.shape == (states.stop,) and states.start > 0:
        start = start[states.start :]  # It was indexed by the env's numbers.
    if (
        start.shape != (n_states,)
        or not np.allclose([totals.min(), totals.max(), start.sum()], 1)
        or min(probability.min(), start.min(), successor.min()) < 0
        or successor.max() >= n_states
    ):
        raise ValueError(
            "the env's P and initial_state_distrib must hold probabilities that sum to 1, "
            f"over the states {states[0]} to {states[-1]}"
        )
    terminated = ends | (is_final[successor] & (probability > 0))
    goal = terminated & ((reward > 0) | (reward == reward[terminated].max(initial=-np.inf)))
    # As in FrozenLake, any step from a final state stays there and ends, unpaid.
    probability[is_final, :, 0] = terminated[is_final, :, 0] = 1
    successor[is_final, :, 0] = np.flatnonzero(is_final)[:, None]
    arrays = probability, successor.astype(np.int32), reward, terminated, goal, start
    return TabularModel(*arrays, first_state=states.start, first_action=actions.start)


def _listed(table: Any, states: range, actions: range) -> tuple[list[Any], list[Outcomes]]:
    """Each state's dict of legal actions, and the outcomes of all those in a row."""
    with contextlib.suppress(TypeError, LookupError, ValueError):
        rows = list(map(table.__getitem__, states))  # Most tables are such dicts already.
        if all(listed := list(chain.from_iterable(map(dict.values, rows)))):
            return rows, listed
    rows = [listed_outcomes(table, state, actions.start) for state in states]
    return rows, list(chain.from_iterable(map(dict.values, rows)))


def _distinct_outcomes(listed: list[Outcomes]) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Each possible outcome's list, its place there (likeliest first), and its four parts."""
    owners, columns = _columns(listed)
    if len(owners) == len(listed):
        return owners, np.zeros_like(owners), columns
    order = np.lexsort((columns[1], owners))
    repeats = (np.diff(owners) == 0) & (np.diff(columns[1][order]) == 0)
    if repeats.any():
        for at in set(owners[1:][repeats].tolist()):
            listed[at] = _merge_duplicates(listed[at])
        owners, columns = _columns(listed)
    order = np.lexsort((-columns[0], owners))
    order = order[columns[0][order] != 0]
    owners = owners[order]
    return owners, np.arange(len(order)) - owners.searchsorted(owners), [x[order] for x in columns]


def _columns(listed: list[Outcomes]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The list that each outcome is in, and an array for each of its four parts."""
    parts: list[Any] = []
    for outcome in chain.from_iterable(listed):
        parts.extend(outcome)
    counts = 1 if len(parts) == 4 * len(listed) else np.fromiter(map(len, listed), int)
    owners = np.repeat(np.arange(len(listed)), counts)
    if len(parts) != 4 * len(owners):
        raise ValueError("the env's P must list (probability, successor, reward, terminated)")
    kinds = enumerate((float, int, float, bool))
    return owners, [np.fromiter(parts[at::4], kind, len(owners)) for at, kind in kinds]


def _merge_duplicates(outcomes: Outcomes) -> Outcomes:
    total: dict[tuple[int, float, bool], float] = {}
    for probability, successor, reward, terminated in outcomes:
        key = (int(successor), float(reward), bool(terminated))
        total[key] = total.get(key, 0.0) + probability
    return [(probability, *key) for key, probability in total.items()]
