"""DQN for many seeds on MountainCarExtended: the compiled counterpart of `ResetAwareDQN`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gym_resetting._jit import jit
from gym_resetting.engines.dqn.learner import (
    Car,
    Learner,
    act,
    drive,
    gradient_step,
    greedy_episode,
    new_learner,
    seen,
    set_target,
    update_target_network,
)
from gym_resetting.engines.dqn.network import N_ACTIONS, forget
from gym_resetting.engines.dqn.settings import DQNSettings
from gym_resetting.engines.shared import clock
from gym_resetting.engines.shared.streams import TRAINING, uniform
from gym_resetting.engines.shared.testing import Row, Tests, planned_tests, record, row_of
from gym_resetting.envs.mountain_car import START, MountainCarExtendedEnv
from gym_resetting.learners.curves import Curves, Schedule
from gym_resetting.learners.target import Target
from gym_resetting.protocols import Protocol


class Task(NamedTuple):
    car: Car
    scaling: tuple[float, float, float]
    total_steps: int  # Exploration falls over a share of these.
    restarts: np.ndarray  # The states of a restart distribution.


def run_dqn(
    env: MountainCarExtendedEnv,
    settings: DQNSettings,
    schedule: Schedule,
    protocol: Protocol | clock.Compiled,
    seeds: Sequence[int],
    stop_at: Target | None = None,
) -> Curves:
    """With `stop_at`, a test stops once it cannot meet that target, and a replicate once it has."""
    compiled = clock.Compiled(protocol) if isinstance(protocol, Protocol) else protocol
    restarts = np.array([env.checked_state(state) for state in compiled.targets]).reshape(-1, 2)
    car = Car(env.min_position, env.step_reward, env.goal_reward)
    task = Task(car, env.view, schedule.steps, restarts)
    tests = planned_tests(schedule, True, stop_at)
    curves = Curves.blank(len(seeds), schedule.n_checkpoints)
    for index, seed in enumerate(seeds):
        learner, run = new_learner(settings, seed), clock.new_run(seed, compiled)
        _replicate(task, learner, settings, tests, compiled.rule, run, row_of(curves, index))
    return curves


@jit()
def _exploration_rate(settings: DQNSettings, done: int, total: int) -> float:
    if done < settings.learning_starts:
        return 1.0
    if done >= settings.exploration_fraction * total:
        return settings.exploration_final_eps
    change = settings.exploration_final_eps - settings.exploration_initial_eps
    return settings.exploration_initial_eps + change * done / (
        settings.exploration_fraction * total
    )


@jit()
def _test(task: Task, learner: Learner, tests: Tests) -> tuple[float, float, float]:
    longest = int(min(tests.horizon, np.float64(tests.most_mean_steps)))
    steps, total, arrived = greedy_episode(learner, task.car, longest, task.scaling)
    forget(learner.online, learner.online_piece)  # So that testing leaves no trace.
    if not arrived and longest < tests.horizon:
        return np.nan, np.nan, np.nan
    return float(steps), total, float(tests.rollouts if arrived else 0)


@jit()
def _replicate(
    task: Task,
    learner: Learner,
    settings: DQNSettings,
    tests: Tests,
    rule: clock.CompiledRule,
    run: clock.Run,
    row: Row,
) -> None:
    """Each step in SB3's order: act, store, test, update the target network, train."""
    car, replay, progress, streams = task.car, learner.replay, run.progress[0], run.streams
    batch, resets = np.empty(settings.batch_size, np.int64), 0
    update_target_network(learner, 0, settings.gamma)
    forget(learner.online, learner.online_piece)

    position, velocity = START
    alarm = clock.next_alarm(rule, run)
    for step in range(1, len(row.test_steps) * tests.every + 1):
        observation = seen(position, velocity, task.scaling)
        if uniform(streams, TRAINING) < _exploration_rate(settings, step - 1, task.total_steps):
            action = int(uniform(streams, TRAINING) * N_ACTIONS)
        else:
            action = act(learner, *observation)
        at, stored = (step - 1) % settings.buffer_size, min(step, settings.buffer_size)
        replay.observation[at, 0], replay.observation[at, 1] = observation
        position, velocity, arrived = drive(position, velocity, action, car.min_position)
        replay.successor[at, 0], replay.successor[at, 1] = seen(position, velocity, task.scaling)
        replay.action[at], replay.terminated[at] = action, arrived
        replay.reward[at] = car.goal_reward if arrived else car.step_reward
        set_target(learner, at, settings.gamma)

        # Only now, with the true successor stored, may the car be moved.
        clock.advance(progress, 1, arrived)
        if arrived or step >= alarm:
            if arrived or clock.wants_reset(rule, run):
                position, velocity = START
                if len(task.restarts) and not arrived:
                    index = clock.draw_target(rule, run)
                    position, velocity = task.restarts[index, 0], task.restarts[index, 1]
                resets += not arrived
                clock.start_segment(progress, arrived)
            alarm = clock.next_alarm(rule, run)

        if step % tests.every == 0:
            run.meter[0] = step / task.total_steps
            result = _test(task, learner, tests)
            if record(tests, row, step // tests.every - 1, result, progress.goals, resets):
                return
        if step % settings.target_update_interval == 0:
            update_target_network(learner, stored, settings.gamma)
        if step % settings.train_freq == 0 and step > settings.learning_starts:
            for _ in range(settings.gradient_steps):
                for i in range(len(batch)):
                    batch[i] = int(uniform(streams, TRAINING) * stored)
                gradient_step(learner, settings, batch)
