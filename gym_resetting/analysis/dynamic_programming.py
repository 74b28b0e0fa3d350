"""Optimal values and policy returns on a tabular model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gym_resetting import _checks
from gym_resetting.envs.model import TabularModel
from gym_resetting.interop.naming import EnvLike, as_env
from gym_resetting.interop.tabular import require_model

_TOLERANCE = 1e-13
_MAX_SWEEPS = 500_000
# In choosing among ties without a discount, these are weighed against the steps to an ending.
_LARGEST_REGRET, _STEPS_PER_REGRET, _STEPS_FOR_EVER = 1e-6, 1e15, 1e12


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimum of a task.

    Attributes:
        q_table: The optimal action values, by `[state, action]`, each counted from the first of its
            space. An illegal action has minus infinity.
        policy: An optimal action for each state. With `gamma=1` it ends the episode where it can.
        path: The states that the policy visits from the likeliest start, both ends included, when
            every step has its nominal outcome (no wind or slip).
        path_length: The steps in `path`, or infinity if it reaches no goal.
    """

    q_table: np.ndarray
    policy: np.ndarray
    path: list[int]
    path_length: float

    def __repr__(self) -> str:
        states, actions = self.q_table.shape
        return f"Solution({states:,} x {actions} table, path_length={self.path_length})"


def solve(
    env: EnvLike, gamma: float = 0.99, *, env_kwargs: Mapping[str, Any] | None = None
) -> Solution:
    """Value iteration on the env's tabular model. Resets and time limits play no part.

    It iterates until each value has settled to 1e-13 of its own size, since the paper's absolute
    tolerance would stop before tiny values reach the start.

    Examples:
        >>> solve("WindyCliff-v0").path_length
        28
    """
    return solve_model(require_model(as_env(env, env_kwargs)), _checks.probability("gamma", gamma))


def solve_model(model: TabularModel, gamma: float) -> Solution:
    """`solve`, for a model."""
    onward, reward = _bellman_terms(model)
    reward = np.where(model.legal.T.ravel(), reward, -np.inf)
    values = np.zeros(model.n_states)
    if gamma == 1 and reward.max() > 0:
        # From zero, the iteration would count a gain and put off for ever the loss that follows it.
        values = _iterate(onward, reward.clip(max=0), gamma, values).max(axis=1)
    q = _iterate(onward, reward, gamma, values)
    policy = q.argmax(axis=1) if gamma < 1 else _policy_that_ends(model, q)
    path, length = _nominal_path(model, policy)
    return Solution(q, policy + model.first_action, [s + model.first_state for s in path], length)


def _iterate(
    onward: sparse.csr_array, reward: np.ndarray, gamma: float, values: np.ndarray
) -> np.ndarray:
    """The action values, by `[state, action]`, that value iteration reaches from `values`."""
    n_states, largest_reward = len(values), abs(reward[np.isfinite(reward)]).max()
    for _ in range(_MAX_SWEEPS):
        q = (reward + gamma * (onward @ values)).reshape(-1, n_states)
        values, before = q.max(axis=0), values
        # The tolerance is relative in each state. At a small discount the start's value is far
        # below any absolute one, which would stop the iteration before the value got there.
        change, size = abs(values - before), abs(values)
        unsettled = np.flatnonzero(change > _TOLERANCE * size)
        if unsettled.size > 100 or change.max() > _TOLERANCE * (largest_reward + size.max()):
            continue
        # A value that is a near-cancellation can be known only as well as its terms.
        rows = q[:, unsettled].argmax(axis=0) * n_states + unsettled
        terms = abs(reward[rows]) + (onward @ size)[rows]
        if np.all(change[unsettled] <= _TOLERANCE * terms):
            return q.T.copy()
    raise ValueError(f"the values do not settle with gamma={gamma}; use a smaller gamma")


def _policy_that_ends(model: TabularModel, q: np.ndarray) -> np.ndarray:
    """Of the best actions, one that leads towards an ending, or else to where nothing is left.

    Without a discount, to dawdle ties with the best action, though it never earns the value. So
    this takes shortest paths to the end, on which a step is as long as its outcome is unlikely.
    """
    n, values = model.n_states, q.max(axis=1, keepdims=True)
    payments = (model.probability * abs(model.reward)).sum(axis=2)
    regret = (values - q) / np.maximum(abs(values) + payments, 1e-300)
    regret[regret < 10 * _TOLERANCE] = 0
    is_best = regret <= _LARGEST_REGRET
    # The nodes are the states, the state-action pairs and the end. Edges run backwards.
    pairs, end = n + np.arange(q.size).reshape(q.shape), n + q.size
    possible = (model.probability > 0) & is_best[..., None]
    spent = np.flatnonzero(values == 0)
    edges = [
        (pairs[is_best], np.nonzero(is_best)[0], 1 + _STEPS_PER_REGRET * regret[is_best]),
        (
            np.where(model.terminated, end, model.successor)[possible],
            np.broadcast_to(pairs[..., None], possible.shape)[possible],
            1 / model.probability[possible],
        ),
        (np.full_like(spent, end), spent, np.full(len(spent), _STEPS_FOR_EVER)),
    ]
    sources, targets, lengths = map(np.concatenate, zip(*edges, strict=True))
    graph = sparse.csr_matrix((lengths, (sources, targets)), shape=(end + 1, end + 1))
    chosen = csgraph.dijkstra(graph, indices=end, return_predecessors=True)[1][:n]
    return np.where(
        (chosen >= n) & (chosen < end), (chosen - n) % model.n_actions, q.argmax(axis=1)
    )


def returns_by_step(model: TabularModel, policy: np.ndarray, horizon: int) -> np.ndarray:
    """The mean undiscounted return after 0, 1, ... steps, until it settles or the episode stops."""
    onward, reward = _bellman_terms(model)
    values, returns = np.zeros(model.n_states), [0.0]
    for _ in range(min(horizon, model.time_limit or horizon)):
        q, before = (reward + onward @ values).reshape(model.n_actions, -1), values
        values = (q * policy.T).sum(axis=0)  # The policy has chances by `[state, action]`.
        if np.array_equal(values, before):
            break
        returns.append(model.start @ values)
    return np.array(returns)


def _bellman_terms(model: TabularModel) -> tuple[sparse.csr_array, np.ndarray]:
    """The chance of going on to each state, and the mean reward; rows are (action, state)."""
    pairs = np.arange(model.n_states * model.n_actions).reshape(model.n_actions, -1).T
    rows = np.broadcast_to(pairs[..., None], model.successor.shape)
    goes_on = (model.probability > 0) & ~model.terminated
    onward = sparse.csr_array(
        (model.probability[goes_on], (rows[goes_on], model.successor[goes_on])),
        shape=(pairs.size, model.n_states),
    )
    return onward, (model.probability * model.reward).sum(axis=2).T.ravel()


def _nominal_path(model: TabularModel, policy: np.ndarray) -> tuple[list[int], float]:
    path = [int(model.start.argmax())]
    seen = set()
    while path[-1] not in seen:
        seen.add(path[-1])
        outcome = (path[-1], policy[path[-1]], 0)
        path.append(int(model.successor[outcome]))
        if model.terminated[outcome]:
            return path, len(path) - 1 if model.goal[outcome] else math.inf
    return path, math.inf
