"""A sweep's replicates of the tabular learner, compiled from the first step to the last."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gym_resetting._jit import helper, jit
from gym_resetting.envs.model import TabularModel
from gym_resetting.learners import kernels, q_training
from gym_resetting.learners.curves import Curves, Schedule
from gym_resetting.learners.evaluation import Target
from gym_resetting.learners.q_evaluation import Policy, new_policy, walk_alone, walk_together
from gym_resetting.learners.q_rules import Agent, action_count, best_value, new_agent
from gym_resetting.learners.q_settings import QSettings
from gym_resetting.learners.q_training import Task


class TabularEngine:
    """Runs replicates one after another, so it holds one Q-table however many seeds there are.

    Returns slow an evaluation down, and are recorded only if `records_return`. With `stop_at`, an
    evaluation stops once it cannot meet that target, and a replicate once it has.
    """

    def __init__(
        self,
        model: TabularModel,
        settings: QSettings,
        schedule: Schedule,
        records_return: bool = False,
        stop_at: Target | None = None,
    ) -> None:
        self._model, self._settings, self._checkpoints = model, settings, schedule.n_checkpoints
        self._task = q_training.task_from(model, rounded=True)
        self._plan = kernels.checkpoints_for(schedule, records_return, stop_at)

    def run(self, protocol: kernels.Compiled, seeds: Sequence[int]) -> Curves:
        """Run a replicate for each seed."""
        model, task, plan = self._model, self._task, self._plan
        curves, illegal = Curves.blank(len(seeds), self._checkpoints), np.flatnonzero(~model.legal)
        agent = new_agent(self._settings, model.n_states, model.n_actions, model.degrees)
        blank, policy = agent.run.copy(), new_policy(task, model.distance)
        depth = np.empty(model.n_states + 2)
        rewards = task.reward if plan.records_return else None
        is_alone = plan.rollouts == 1 and not (task.noise or plan.records_return)
        walkers = np.empty(plan.rollouts, np.uint32)
        evaluation = (True, None, None) if is_alone else (None, walkers, rewards)

        for index, seed in enumerate(seeds):
            # Reusing the memory is quicker than faulting in new pages.
            agent.q[:], agent.run[:] = self._settings.initial_value, blank
            agent.q[illegal] = -np.inf
            if agent.memory is not None:
                agent.memory.tables[:] = self._settings.initial_value
            depth[:], policy.ties[:], policy.front[:] = np.inf, 0, (0, task.start_states[0])
            clock, walk = protocol.new_clock(seed), np.zeros(1, q_training.WALK)
            agent.run["stream"], walk["judged"] = clock.streams[kernels.TRAINING], -1
            row = kernels.Row(**curves.rows(index).arrays())
            _replicate(task, agent, walk, clock, depth, policy, plan, row, *evaluation)
        curves.front[np.isinf(curves.front)] = model.goal_distance
        return curves


@helper()
def _front_distance(agent: Agent, policy: Policy) -> float:
    """Training moves the value front inwards, and this moves it back out if a value is lost."""
    front, n_actions = policy.front, action_count(agent.actions)
    if front[1] >= 0 and best_value(agent.q, np.uint64(front[1]) * n_actions, agent.actions) == 0:
        front[0], front[1] = math.inf, -1
        for state in range(agent.run[0].n_states):
            nearer = policy.distance[state] < front[0]
            if nearer and best_value(agent.q, state * n_actions, agent.actions) != 0:
                front[0], front[1] = policy.distance[state], state
    return front[0]


@jit(_nrt=False)
def _replicate(
    task: Task,
    agent: Agent,
    walks: np.ndarray,
    clock: kernels.Clock,
    depth: np.ndarray,
    policy: Policy,
    plan: kernels.Checkpoints,
    row: kernels.Row,
    alone: Any,
    together: Any,
    rewards: Any,
) -> None:
    """One of `alone` and `together` is None, so that only the other evaluation is compiled."""
    walk, streams, result = walks[0], clock.streams, (0.0, 0.0, 0.0)
    q_training.start_segment(task, agent.run[0], walk, clock, depth, None, np.int64(-1))
    for checkpoint in range(len(row.test_steps)):
        until = (checkpoint + 1) * plan.every
        q_training.train(task, agent, walk, clock, depth, policy, None, until)
        row.front[checkpoint] = _front_distance(agent, policy)
        if alone is not None:
            result = walk_alone(task, agent, policy, plan, streams)
        if together is not None:
            result = walk_together(task, agent, policy, plan, streams, together, rewards)
        if kernels.record(plan, row, result, clock.progress[0], walk.resets):
            return
