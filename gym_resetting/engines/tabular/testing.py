"""Greedy test episodes in the tabular engine.

Before convergence they run to the horizon and cost more than training. Each step waits for the
step before it, so these loops either shorten that wait or overlap several episodes.
"""

import numpy as np

from gym_resetting._jit import jit
from gym_resetting.engines.shared.streams import EVALUATION, HALF, LOW_HALF, STRIDE, below, scramble
from gym_resetting.engines.shared.testing import Tests
from gym_resetting.engines.tabular.tables import (
    Agent,
    Task,
    action_count,
    draw_outcome,
    draw_start,
    refresh_policy,
)

_ONE = np.uint64(1)


@jit(_nrt=False)
def run_test(
    task: Task, agent: Agent, tests: Tests, walkers: np.ndarray, streams: np.ndarray
) -> tuple[float, float, float]:
    """The mean steps, the mean return and the successes. NaN, if a quick test gave up."""
    for walker in range(tests.rollouts):
        walkers[walker] = draw_start(task, streams, EVALUATION)
    if tests.records_return:
        return walk_together(task, agent, walkers, tests, streams, task.reward)
    if tests.rollouts > 1 or task.noise > 0:
        return walk_together(task, agent, walkers, tests, streams, None)
    longest = int(min(tests.horizon, np.float64(tests.most_mean_steps)))
    steps = walk_alone(task, agent, np.uint64(walkers[0]), longest, streams)
    if steps:
        return float(steps), np.nan, 1.0
    return (np.nan, np.nan, np.nan) if longest < tests.horizon else (float(longest), np.nan, 0.0)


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
) -> int:
    """The steps of one episode to the goal on a deterministic task, or 0 if it reaches none."""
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
    return steps if state == task.n_states else 0


@jit(_nrt=False)
def walk_together(
    task: Task,
    agent: Agent,
    walkers: np.ndarray,
    tests: Tests,
    streams: np.ndarray,
    rewards: np.ndarray | None,
) -> tuple[float, float, float]:
    """The result of episodes that start in `walkers` and advance in lockstep."""
    n_actions, stream = action_count(task), streams[EVALUATION]
    moves = agent.moves
    running, saved_steps, total_return = np.uint64(len(walkers)), 0, 0.0
    horizon, successes, count = tests.horizon, 0, len(walkers)
    most_steps = np.float64(tests.most_mean_steps) * count * (1 + 1e-6)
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
                    successes += successor == task.n_states
                    running -= _ONE
                    successor = walkers[running]
            walkers[walker] = successor
        if running == 0:
            break
        ended = count - np.int64(running)
        fewest_steps = ended * horizon - saved_steps + np.int64(running) * step
        if fewest_steps > most_steps or ended - successes > tests.most_failures:
            streams[EVALUATION] = stream
            return np.nan, np.nan, np.nan
    streams[EVALUATION] = stream
    mean_return = np.nan if rewards is None else total_return / len(walkers)
    return horizon - saved_steps / len(walkers), mean_return, float(successes)
