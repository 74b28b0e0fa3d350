"""Compiled evaluation of a table's greedy policy, on a tabular model.

Before convergence, evaluation episodes run to the horizon and cost more than training. Each step
waits for the one before, so these loops either shorten that wait or overlap several episodes.
"""

from typing import Any, NamedTuple

import numpy as np

from gym_resetting._jit import helper
from gym_resetting.learners import kernels
from gym_resetting.learners.kernels import EVALUATION, LOW_HALF, STRIDE, below, scramble
from gym_resetting.learners.q_rules import Agent, action_count, best_value, in_use
from gym_resetting.learners.q_training import SPARE_BITS, Task, outcome_at, start_at

MAX_ACTIONS = 2**16 - 1
_ONE = np.uint64(1)


class Policy(NamedTuple):
    """A greedy policy, which is brought up to date on demand, and the table's value front."""

    ties: np.ndarray  # The number of greedy actions in each state; 0 if `greedy` is out of date.
    greedy: np.ndarray  # The greedy actions, in each state's first `ties` places.
    moves: np.ndarray  # Their nominal successors.
    distance: np.ndarray  # Of each state from the start.
    front: np.ndarray  # The value-front distance, and a state at that distance.


def new_policy(task: Task, distance: Any = ()) -> Policy:
    pairs = task.successor.shape[1]
    ties, greedy = np.zeros(int(task.n_states), np.uint16), np.zeros(pairs, np.uint16)
    distance = np.asarray(distance, np.float32)
    return Policy(ties, greedy, np.zeros(pairs, np.uint32), distance, np.zeros(2))


@helper()
def _refresh(task: Task, agent: Agent, policy: Policy, state: np.uint64) -> np.uint64:
    """Bring a state's greedy actions up to date, and return their number."""
    row, ties = state * action_count(agent.actions), np.uint64(0)
    best = best_value(agent.q, row, agent.actions)
    # Without branches: they would be unpredictable.
    for action in range(in_use(agent.actions, agent.actions.degrees, row)):
        policy.greedy[row + ties] = action
        policy.moves[row + ties] = task.successor[0, row + action]
        ties += np.uint64(agent.q[row + action] == best)
    policy.ties[state] = ties
    return ties


@helper(inlined=False)
def walk_alone(
    task: Task, agent: Agent, policy: Policy, plan: kernels.Checkpoints, streams: np.ndarray
) -> kernels.Result:
    """Run one episode on a task without noise. It gives no return."""
    state = start_at(task, kernels.uniform(streams, EVALUATION))
    n_actions, stream, moves = action_count(agent.actions), streams[EVALUATION], policy.moves
    longest = int(min(plan.horizon, plan.most_steps))
    steps, limit = 0, min(longest, task.time_limit)
    while steps < limit and state < task.n_states:
        # The processor predicts "all actions tie", and so waits for a single load on each step.
        while steps < limit and state < task.n_states and policy.ties[state] == n_actions:
            stream += STRIDE
            state = np.uint64(moves[state * n_actions + below(scramble(stream), n_actions)])
            steps += 1
        if steps < limit and state < task.n_states:
            ties = np.uint64(policy.ties[state]) or _refresh(task, agent, policy, state)
            stream += STRIDE
            state = np.uint64(moves[state * n_actions + below(scramble(stream), ties)])
            steps += 1
    streams[EVALUATION] = stream
    if state == task.n_states:
        return float(steps), np.nan, 1.0
    return (np.nan, np.nan, np.nan) if longest < plan.horizon else (float(longest), np.nan, 0.0)


@helper(inlined=False)
def walk_together(
    task: Task,
    agent: Agent,
    policy: Policy,
    plan: kernels.Checkpoints,
    streams: np.ndarray,
    walkers: np.ndarray,
    rewards: Any,
) -> kernels.Result:
    """Run an episode for each of `walkers`. Without the task's `rewards` it gives no return."""
    for index in range(len(walkers)):
        walkers[index] = start_at(task, kernels.uniform(streams, EVALUATION))
    n_actions, stream, moves = action_count(agent.actions), streams[EVALUATION], policy.moves
    running, saved_steps, total_return = np.uint64(len(walkers)), 0, 0.0
    horizon, successes, count = plan.horizon, 0, len(walkers)
    most_steps, noise = plan.most_steps * count * (1 + 1e-6), task.noise >> SPARE_BITS
    for step in range(1, min(horizon, task.time_limit, task.outer_limit) + 1):
        walker = running
        while walker > 0:
            walker -= _ONE
            stream += STRIDE
            bits, state = scramble(stream), np.uint64(walkers[walker])
            ties = np.uint64(policy.ties[state])
            successor = np.uint64(moves[state * n_actions + below(bits, ties)])
            # One rarely taken branch for all that is unusual.
            unusual = (ties == 0) | ((bits & LOW_HALF) < noise) | (successor >= task.n_states)
            if rewards is not None or unusual:
                row, ties = state * n_actions, ties or _refresh(task, agent, policy, state)
                pair = row + policy.greedy[row + below(bits, ties)]
                successor, reward = outcome_at(task, pair, (bits & LOW_HALF) << SPARE_BITS)
                total_return += reward
                if successor >= task.n_states:
                    saved_steps += horizon - step if successor == task.n_states else 0
                    successes += successor == task.n_states
                    running -= _ONE
                    successor = np.uint64(walkers[running])
            walkers[walker] = successor
        streams[EVALUATION] = stream
        if running == 0:
            break
        ended = count - np.int64(running)
        fewest_steps = ended * horizon - saved_steps + np.int64(running) * step
        if fewest_steps > most_steps or ended - successes > plan.most_failures:
            return np.nan, np.nan, np.nan
    mean_return = np.nan if rewards is None else total_return / count
    return horizon - saved_steps / count, mean_return, float(successes)
