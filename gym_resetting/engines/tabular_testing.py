"""Greedy test episodes in the tabular engine.

Before convergence they run to the horizon and cost more than training. Each step waits for the
step before it, so these loops either shorten that wait or overlap several episodes.
"""

import numpy as np

from gym_resetting._jit import jit
from gym_resetting.engines.streams import EVALUATION, HALF, LOW_HALF, STRIDE, below, scramble
from gym_resetting.engines.tables import Agent, Task, action_count, draw_outcome, refresh_policy

_ONE = np.uint64(1)


@jit(_nrt=False)
def _full_step(
    task: Task, agent: Agent, state: np.uint64, bits: np.uint64
) -> tuple[np.uint32, float]:
    """A greedy step with no shortcut: its successor and its reward."""
    ties, row = np.uint64(agent.ties[state]), state * action_count(task)
    if ties == 0:
        ties = refresh_policy(task, agent, state)
    pair = row + agent.greedy[row + below(bits >> HALF, ties)]
    outcome = draw_outcome(task, pair, bits & LOW_HALF)
    return task.successor[outcome, pair], task.reward[outcome, pair]


@jit(_nrt=False)
def walk_alone(
    task: Task, agent: Agent, state: np.uint64, horizon: int, streams: np.ndarray
) -> float:
    """The test steps of one episode on a deterministic task."""
    n_actions, stream = action_count(task), streams[EVALUATION]
    moves = agent.moves
    steps, limit = 0, min(horizon, task.time_limit)
    while steps < limit and state < task.n_states:
        # The processor predicts "all actions tie", and so waits for a single load on each step.
        while steps < limit and state < task.n_states and agent.ties[state] == n_actions:
            stream += STRIDE
            state = np.uint64(moves[state * n_actions + below(scramble(stream) >> HALF, n_actions)])
            steps += 1
        if steps < limit and state < task.n_states:
            ties = np.uint64(agent.ties[state])
            if ties == 0:
                ties = refresh_policy(task, agent, state)
            stream += STRIDE
            state = np.uint64(moves[state * n_actions + below(scramble(stream) >> HALF, ties)])
            steps += 1
    streams[EVALUATION] = stream
    return steps if state == task.n_states else horizon


@jit(_nrt=False)
def walk_together(
    task: Task,
    agent: Agent,
    walkers: np.ndarray,
    horizon: int,
    streams: np.ndarray,
    rewards: np.ndarray | None,
) -> tuple[float, float]:
    """The mean steps and return of episodes that start in `walkers` and advance in lockstep."""
    n_actions, stream = action_count(task), streams[EVALUATION]
    moves = agent.moves
    running, saved_steps, total_return = np.uint64(len(walkers)), 0, 0.0
    for step in range(1, min(horizon, task.time_limit) + 1):
        walker = running
        while walker > 0:
            walker -= _ONE
            stream += STRIDE
            bits, state = scramble(stream), np.uint64(walkers[walker])
            ties = np.uint64(agent.ties[state])
            successor = moves[state * n_actions + below(bits >> HALF, ties)]
            # One rarely taken branch for all that is unusual.
            unusual = (ties == 0) | ((bits & LOW_HALF) < task.noise) | (successor >= task.n_states)
            if rewards is not None or unusual:
                successor, reward = _full_step(task, agent, state, bits)
                total_return += reward
                if successor >= task.n_states:
                    saved_steps += horizon - step if successor == task.n_states else 0
                    running -= _ONE
                    successor = walkers[running]
            walkers[walker] = successor
        if running == 0:
            break
    streams[EVALUATION] = stream
    mean_return = np.nan if rewards is None else total_return / len(walkers)
    return horizon - saved_steps / len(walkers), mean_return
