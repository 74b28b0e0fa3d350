"""Q-learning for many seeds on any tabular model: the compiled counterpart of `QLearner`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gym_resetting._jit import jit
from gym_resetting.engines.shared import clock
from gym_resetting.engines.shared.streams import TRAINING
from gym_resetting.engines.shared.testing import Row, Tests, planned_tests, record, row_of
from gym_resetting.engines.tabular.tables import Agent, Task, draw_start, new_agent, task_from
from gym_resetting.engines.tabular.testing import run_test
from gym_resetting.engines.tabular.training import front_distance, train
from gym_resetting.learners.curves import Curves, Schedule
from gym_resetting.learners.q_learner import QSettings
from gym_resetting.learners.target import Target
from gym_resetting.model import TabularModel
from gym_resetting.protocols import Protocol

MAX_ACTIONS = 2**16 - 1


class Rates(NamedTuple):
    learning_rate: float
    gamma: float
    epsilon: float


class Restarts(NamedTuple):
    rule: clock.CompiledRule
    targets: np.ndarray  # The states that the rule's `target` indexes, if it does not name states.
    tracks_front: bool


class TabularEngine:
    """Runs replicates one after another, so it holds one Q-table however many seeds there are.

    Test returns slow the test episodes down, and are recorded only if `records_return`. With
    `stop_at`, a test stops once it cannot meet that target, and a replicate once it has.
    """

    def __init__(
        self,
        model: TabularModel,
        settings: QSettings,
        schedule: Schedule,
        records_return: bool = False,
        stop_at: Target | None = None,
    ) -> None:
        self._task, self._checkpoints = task_from(model), schedule.n_checkpoints
        self._rates = Rates(settings.learning_rate, settings.gamma, settings.epsilon)
        self._tests = planned_tests(schedule, records_return, stop_at)

    def run(self, protocol: Protocol | clock.Compiled, seeds: Sequence[int]) -> Curves:
        return self._run(protocol, seeds)[0]

    def q_table(self, protocol: Protocol, seed: int) -> np.ndarray:
        """One replicate's values at its last checkpoint."""
        return self._run(protocol, [seed])[1].q.reshape(-1, int(self._task.n_actions))[:-2]

    def _run(
        self, protocol: Protocol | clock.Compiled, seeds: Sequence[int]
    ) -> tuple[Curves, Agent]:
        task = self._task
        if isinstance(protocol, Protocol):
            bound = protocol.on_states(int(task.n_states))
            assert bound is not None
            protocol = clock.Compiled(bound)
        targets = np.array(protocol.targets, dtype=np.int64)
        restarts = Restarts(protocol.rule, targets, protocol.tracks_front)
        curves = Curves.blank(len(seeds), self._checkpoints)
        blank, agent = new_agent(task), new_agent(task)
        walkers = np.empty(self._tests.rollouts, np.uint32)
        for index, seed in enumerate(seeds):
            for used, fresh in zip(agent, blank, strict=True):
                used[...] = fresh  # Reusing the memory is quicker than faulting in new pages.
            run, row = clock.new_run(seed, protocol), row_of(curves, index)
            _replicate(task, agent, self._rates, self._tests, restarts, run, row, walkers)
        return curves, agent


@jit(_nrt=False)  # Without counting references to its many arrays at every event.
def _replicate(
    task: Task,
    agent: Agent,
    rates: Rates,
    tests: Tests,
    restarts: Restarts,
    run: clock.Run,
    row: Row,
    walkers: np.ndarray,
) -> None:
    """Train from event to event: an alarm, the end of an episode, or a checkpoint."""
    rule, tracks_front = restarts.rule, restarts.tracks_front
    progress, streams, resets = run.progress[0], run.streams, 0
    explore_below = np.uint64(round(rates.epsilon * 2**32))

    state = draw_start(task, streams, TRAINING)
    agent.depth[state] = 0
    progress.state, progress.depth = state, 0 if tracks_front else -1
    alarm = clock.next_alarm(rule, run)
    for checkpoint in range(len(row.test_steps)):
        while progress.step < (checkpoint + 1) * tests.every:
            steps = min(alarm, (checkpoint + 1) * tests.every) - progress.step
            steps = min(steps, task.time_limit - progress.episode_steps)
            common = (task, agent, state, steps, rates.learning_rate, rates.gamma, streams)
            if tracks_front:
                state, steps = train(*common, explore_below, task.noise, progress)
            elif task.noise > 0:
                state, steps = train(*common, explore_below, task.noise, None)
            elif rates.epsilon < 1:
                state, steps = train(*common, explore_below, None, None)
            else:
                state, steps = train(*common, None, None, None)
            clock.advance(progress, steps, state == task.n_states)

            ended = state >= task.n_states or progress.episode_steps == task.time_limit
            if not ended and progress.step < alarm:
                continue
            progress.state, progress.depth = state, agent.depth[state] if tracks_front else -1
            if ended or clock.wants_reset(rule, run):
                index = -1 if ended else clock.draw_target(rule, run)
                if index < 0:
                    state = draw_start(task, streams, TRAINING)
                    agent.depth[state] = 0
                else:
                    state = np.uint64(restarts.targets[index] if len(restarts.targets) else index)
                    if state >= task.n_states:
                        raise ValueError("the protocol's target is not a state of the env")
                resets += not ended
                clock.start_segment(progress, ended)
                progress.state, progress.depth = state, agent.depth[state] if tracks_front else -1
            alarm = clock.next_alarm(rule, run)

        row.front[checkpoint] = front_distance(task, agent)
        result = run_test(task, agent, tests, walkers, streams)
        if record(tests, row, checkpoint, result, progress.goals, resets):
            return
