"""Q-learning for many seeds on any tabular model: the compiled counterpart of `QLearner`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gym_resetting._jit import jit
from gym_resetting.engines import clock
from gym_resetting.engines.streams import EVALUATION, PROTOCOL, TRAINING, streams_for, uniform
from gym_resetting.engines.tables import Agent, Task, draw_start, new_agent, task_from
from gym_resetting.engines.tabular_testing import walk_alone, walk_together
from gym_resetting.engines.tabular_training import front_distance, train
from gym_resetting.learners.curves import Curves, Schedule
from gym_resetting.learners.q_learner import QSettings
from gym_resetting.model import TabularModel
from gym_resetting.protocols import Protocol

MAX_ACTIONS = 2**16 - 1


class TabularEngine:
    """Runs replicates one after another, so it holds one Q-table however many seeds there are.

    Test returns slow the test episodes down, and are recorded only if `records_return`.
    """

    def __init__(
        self,
        model: TabularModel,
        settings: QSettings,
        schedule: Schedule,
        records_return: bool = False,
    ) -> None:
        self._task = task_from(model)
        self._settings, self._schedule, self._records_return = settings, schedule, records_return

    def run(self, protocol: Protocol, seeds: Sequence[int]) -> Curves:
        return self._run(protocol, seeds)[0]

    def q_table(self, protocol: Protocol, seed: int) -> np.ndarray:
        """One replicate's values at its last checkpoint."""
        return self._run(protocol, [seed])[1].q.reshape(-1, int(self._task.n_actions))[:-2]

    def _run(self, protocol: Protocol, seeds: Sequence[int]) -> tuple[Curves, Agent]:
        task, settings, schedule = self._task, self._settings, self._schedule
        bound = protocol.on_states(int(task.n_states))
        assert bound is not None
        rule = clock.compiled_rule(bound)
        curves = Curves.blank(len(seeds), schedule.n_checkpoints)
        blank, agent = new_agent(task), new_agent(task)
        for row, seed in enumerate(seeds):
            for used, fresh in zip(agent, blank, strict=True):
                used[...] = fresh  # Reusing the memory is quicker than faulting in new pages.
            _replicate(
                task,
                agent,
                (settings.learning_rate, settings.gamma, settings.epsilon),
                (schedule.eval_every, schedule.rollouts, schedule.horizon),
                (bound.uses_values, self._records_return),
                *rule,
                np.array(bound.targets, dtype=np.int64),
                clock.new_progress(),
                streams_for(seed),
                tuple(array[row] for array in curves.arrays().values()),
            )
        return curves, agent


@jit()
def _replicate(
    task: Task,
    agent: Agent,
    settings: tuple[float, float, float],
    schedule: tuple[int, int, int],
    switches: tuple[bool, bool],
    wait: Any,
    chance: Any,
    target: Any,
    parameters: np.ndarray,
    target_parameters: np.ndarray,
    targets: np.ndarray,
    progress_record: np.ndarray,
    streams: np.ndarray,
    curves: tuple[np.ndarray, ...],
) -> None:
    """Train from event to event: an alarm, the end of an episode, or a checkpoint."""
    alpha, gamma, epsilon = settings
    eval_every, rollouts, horizon = schedule
    tracks_front, records_return = switches
    test_steps, test_return, episodes, front = curves
    explore_below, progress = np.uint64(round(epsilon * 2**32)), progress_record[0]
    walkers = np.empty(rollouts, np.uint32)

    state = draw_start(task, streams, TRAINING)
    agent.depth[state] = 0
    progress.state, progress.depth = state, 0 if tracks_front else -1
    alarm = clock.next_alarm(wait, parameters, progress, streams)
    for checkpoint in range(len(test_steps)):
        while progress.step < (checkpoint + 1) * eval_every:
            steps = min(alarm, (checkpoint + 1) * eval_every) - progress.step
            steps = min(steps, task.time_limit - progress.episode_steps)
            common = (task, agent, state, steps, alpha, gamma, streams)
            if tracks_front:
                state, steps = train(*common, explore_below, task.noise, progress)
            elif task.noise > 0:
                state, steps = train(*common, explore_below, task.noise, None)
            elif epsilon < 1:
                state, steps = train(*common, explore_below, None, None)
            else:
                state, steps = train(*common, None, None, None)
            clock.advance(progress, steps, state == task.n_states)

            ended = state >= task.n_states or progress.episode_steps == task.time_limit
            if not ended and progress.step < alarm:
                continue
            progress.state, progress.depth = state, agent.depth[state] if tracks_front else -1
            if ended or uniform(streams, PROTOCOL) < chance(parameters, progress):
                index = -1
                if not ended:
                    index = target(target_parameters, progress, uniform(streams, PROTOCOL))
                if index < 0:
                    state = draw_start(task, streams, TRAINING)
                    agent.depth[state] = 0
                else:
                    state = np.uint64(targets[index] if len(targets) else index)
                    if state >= task.n_states:
                        raise ValueError("the protocol's target is not a state of the env")
                clock.start_segment(progress, ended)
                progress.state, progress.depth = state, agent.depth[state] if tracks_front else -1
            alarm = clock.next_alarm(wait, parameters, progress, streams)

        for walker in range(rollouts):
            walkers[walker] = draw_start(task, streams, EVALUATION)
        if records_return:
            result = walk_together(task, agent, walkers, horizon, streams, task.reward)
        elif rollouts > 1 or task.noise > 0:
            result = walk_together(task, agent, walkers, horizon, streams, None)
        else:
            result = (
                float(walk_alone(task, agent, np.uint64(walkers[0]), horizon, streams)),
                np.nan,
            )
        test_steps[checkpoint], test_return[checkpoint] = result
        episodes[checkpoint], front[checkpoint] = progress.goals, front_distance(task, agent)
