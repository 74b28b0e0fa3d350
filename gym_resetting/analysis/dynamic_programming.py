"""Optimal values and policy returns on a tabular model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from gym_resetting import _checks
from gym_resetting.making.naming import EnvLike, as_env
from gym_resetting.making.tabular_model import require_model
from gym_resetting.model import TabularModel

_TOLERANCE = 1e-13
_MAX_SWEEPS = 500_000


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimum of a task.

    Attributes:
        q_table: The optimal action values, by `[state, action]`.
        policy: An optimal action for each state.
        path: The states that the policy visits from the likeliest start, both ends included, when
            every step has its nominal outcome (no wind).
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
    onward, reward = _bellman_terms(model)
    values = np.zeros(model.n_states)
    for _ in range(_MAX_SWEEPS):
        q = (reward + gamma * (onward @ values)).reshape(model.n_actions, -1)
        values, before = q.max(axis=0), values
        # The tolerance is relative in each state. At a small discount the start's value is far
        # below any absolute one, which would stop the iteration before the value got there.
        unsettled = np.flatnonzero(abs(values - before) > _TOLERANCE * abs(values))
        if unsettled.size > 100:
            continue
        # A value that is a near-cancellation can be known only as well as its terms.
        rows = q[:, unsettled].argmax(axis=0) * model.n_states + unsettled
        terms = abs(reward[rows]) + onward[rows] @ abs(values)
        if np.all(abs(values - before)[unsettled] <= _TOLERANCE * terms):
            policy = q.argmax(axis=0)
            return Solution(q.T.copy(), policy, *_nominal_path(model, policy))
    raise ValueError(f"the values do not settle with gamma={gamma}; use a smaller gamma")


def expected_return(model: TabularModel, policy: np.ndarray, horizon: int) -> float:
    """The undiscounted return of a test episode, given action chances by `[state, action]`."""
    onward, reward = _bellman_terms(model)
    values = np.zeros(model.n_states)
    for _ in range(min(horizon, model.time_limit or horizon)):
        values = ((reward + onward @ values).reshape(model.n_actions, -1) * policy.T).sum(axis=0)
    return float(model.start @ values)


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
