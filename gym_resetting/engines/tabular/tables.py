"""The memory layout of the tabular engine, and the few operations that its loops share."""

from typing import NamedTuple

import numpy as np

from gym_resetting._jit import jit
from gym_resetting.engines.shared.streams import uniform
from gym_resetting.model import TabularModel
from gym_resetting.protocols.clock import NEVER

_MAX_UNROLLED_ACTIONS = 8


class Task(NamedTuple):
    """A model, laid out for speed.

    Every ending leads to one of two extra states, `n_states` for a goal and `n_states + 1` for a
    failure. Their values stay zero, so the update needs no test for termination. A
    pair is `state * n_actions + action`, and the agent's tables are flat and indexed alike.
    """

    n_states: np.uint64
    n_actions: np.uint64
    unroll: tuple[int, ...]  # Its length makes the action count a compile-time constant.
    successor: np.ndarray  # By [outcome, pair], so that nominal outcomes lie together.
    reward: np.ndarray
    threshold: (
        np.ndarray
    )  # A 32-bit draw picks the first outcome after 0 whose threshold it is below.
    noise: np.uint64  # The largest threshold: any draw from here up means the nominal outcome.
    start_states: np.ndarray
    start_cumulative: np.ndarray
    distance: np.ndarray
    goal_distance: float
    time_limit: int


class Agent(NamedTuple):
    """One replicate's values, and its greedy policy, which is brought up to date on demand."""

    q: np.ndarray
    ties: np.ndarray  # The number of greedy actions in each state; 0 if `greedy` is out of date.
    greedy: np.ndarray  # The greedy actions, in each state's first `ties` places.
    moves: np.ndarray  # Their nominal successors.
    depth: np.ndarray  # As `Progress.depth`, for every state.
    front: np.ndarray  # The value-front distance, and a state at that distance.
    judged: np.ndarray  # The state left a step ago, as in `FrontTracker`.


def task_from(model: TabularModel) -> Task:
    def by_outcome(array: np.ndarray, dtype: type) -> np.ndarray:
        return np.ascontiguousarray(array.reshape(-1, array.shape[2]).T, dtype)

    n = model.n_states
    successor = np.where(model.terminated, np.where(model.goal, n, n + 1), model.successor)
    off_nominal = model.probability.cumsum(axis=2) - model.probability[..., :1]
    threshold = by_outcome(np.rint(off_nominal * 2**32), np.uint64)
    starts = np.flatnonzero(model.start)
    return Task(
        n_states=np.uint64(n),
        n_actions=np.uint64(model.n_actions),
        unroll=(0,) * model.n_actions if model.n_actions <= _MAX_UNROLLED_ACTIONS else (),
        successor=by_outcome(successor, np.uint32),
        reward=by_outcome(model.reward, np.float64),
        threshold=threshold,
        noise=threshold.max(),
        start_states=starts.astype(np.uint32),
        start_cumulative=model.start[starts].cumsum(),
        distance=model.distance.astype(np.float32),
        goal_distance=model.goal_distance,
        time_limit=model.time_limit or NEVER,
    )


def new_agent(task: Task) -> Agent:
    n_states, n_actions = int(task.n_states), int(task.n_actions)
    return Agent(
        q=np.zeros((n_states + 2) * n_actions),
        ties=np.full(n_states, n_actions, np.uint16),
        greedy=np.tile(np.arange(n_actions, dtype=np.uint16), n_states),
        moves=task.successor[0].copy(),
        depth=np.full(n_states + 2, np.inf, np.float32),
        front=np.array([np.inf, -1]),
        judged=np.array([n_states], np.uint64),
    )


@jit(inline="always")
def action_count(task: Task) -> np.uint64:
    return np.uint64(len(task.unroll)) if len(task.unroll) else task.n_actions


@jit(inline="always")
def best_value(q: np.ndarray, row: np.uint64, n_actions: np.uint64) -> float:
    """The largest of a state's values, in the flattened table where they begin at `row`."""
    best = q[row]
    for action in range(np.uint64(1), n_actions):
        value = q[row + action]
        best = best if best > value else value  # One instruction, where `max` minds NaN.
    return best


@jit(_nrt=False)
def refresh_policy(task: Task, agent: Agent, state: np.uint64) -> np.uint64:
    n_actions, ties = action_count(task), np.uint64(0)
    row = state * n_actions
    best = best_value(agent.q, row, n_actions)
    for action in range(n_actions):  # Without branches: they would be unpredictable.
        agent.greedy[row + ties] = action
        agent.moves[row + ties] = task.successor[0, row + action]
        ties += np.uint64(agent.q[row + action] == best)
    agent.ties[state] = ties
    return ties


@jit(_nrt=False)
def draw_outcome(task: Task, pair: np.uint64, draw: np.uint64) -> int:
    for outcome in range(1, len(task.threshold)):
        if draw < task.threshold[outcome, pair]:
            return outcome
    return 0


@jit(_nrt=False)
def draw_start(task: Task, streams: np.ndarray, which: int) -> np.uint64:
    point = uniform(streams, which) * task.start_cumulative[-1]
    return np.uint64(task.start_states[np.searchsorted(task.start_cumulative, point, "right")])
