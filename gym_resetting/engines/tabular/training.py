"""The training loop of the tabular engine."""

from typing import Any

import numpy as np

from gym_resetting._jit import jit
from gym_resetting.engines.shared.streams import HALF, LOW_HALF, STRIDE, TRAINING, below, scramble
from gym_resetting.engines.tabular.tables import (
    Agent,
    Task,
    action_count,
    best_value,
    draw_outcome,
    refresh_policy,
)

_SIGN = np.uint64(63)


@jit(_nrt=False)
def train(
    task: Task,
    agent: Agent,
    state: np.uint64,
    steps: int,
    alpha: float,
    gamma: float,
    streams: np.ndarray,
    explore_below: np.uint64 | None,
    noise: np.uint64 | None,
    progress: Any,
) -> tuple[np.uint64, int]:
    """Take up to `steps` steps, stopping if the episode ends. Returns the state and steps taken.

    None for `explore_below` (always explore), `noise` (a deterministic task) or `progress` (no
    front to track for the protocol) compiles that part out of the loop.
    """
    n_actions, stream = action_count(task), streams[TRAINING]
    q = agent.q
    front, taken = np.float32(agent.front[0]), 0
    while taken < steps and state < task.n_states:
        taken += 1
        stream += STRIDE
        bits, row = scramble(stream), state * n_actions
        action = below(bits >> HALF, n_actions)
        if explore_below is not None:
            ties = np.uint64(agent.ties[state])
            if ties == 0:
                ties = refresh_policy(task, agent, state)
            if ties < n_actions:  # Where all actions tie, greedy and random are the same.
                best = np.uint64(agent.greedy[row + below(bits >> HALF, ties)])
                # Arithmetic, since a branch on exploring would be mispredicted half the time.
                action = best + (action - best) * (((bits & LOW_HALF) - explore_below) >> _SIGN)
        pair = row + action
        successor, reward = np.uint64(task.successor[0, pair]), task.reward[0, pair]
        if noise is not None:
            stream += STRIDE
            draw = scramble(stream) >> HALF
            if draw < noise:
                outcome = draw_outcome(task, pair, draw)
                successor = np.uint64(task.successor[outcome, pair])
                reward = task.reward[outcome, pair]
        if progress is not None:
            judged, agent.judged[0] = agent.judged[0], state
            depth = agent.depth[judged]
            if depth <= progress.front_depth and best_value(q, judged * n_actions, n_actions) > 0:
                if depth < progress.front_depth:
                    progress.stalled_resets = 0
                progress.front_depth, progress.front_state = depth, judged
            agent.depth[successor] = min(agent.depth[successor], agent.depth[state] + np.float32(1))

        old = q[pair]
        future = best_value(q, successor * n_actions, n_actions)
        new = old + alpha * (reward + gamma * future - old)
        if new != old:
            q[pair] = new
            agent.ties[state] = 0
            if task.distance[state] < front and best_value(q, row, n_actions) != 0:
                front = task.distance[state]
                agent.front[0], agent.front[1] = front, state
        state = successor
    streams[TRAINING] = stream
    return state, taken


@jit(_nrt=False)
def front_distance(task: Task, agent: Agent) -> float:
    """`train` moves the front inwards. Here it moves back out if its state has lost its value."""
    front, n_actions = agent.front, task.n_actions
    if front[1] >= 0 and best_value(agent.q, np.uint64(front[1]) * n_actions, n_actions) == 0:
        front[0], front[1] = np.inf, -1
        for state in range(task.n_states):
            nearer = task.distance[state] < front[0]
            if nearer and best_value(agent.q, state * n_actions, n_actions) != 0:
                front[0], front[1] = task.distance[state], state
    return front[0] if front[1] >= 0 else task.goal_distance
