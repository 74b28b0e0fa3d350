"""The paper's DQN on MountainCar, compiled, for many replicates at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gym_resetting._jit import jit
from gym_resetting.envs import mountain_car
from gym_resetting.envs.mountain_car import START, UNSCALED, MountainCarExtendedEnv
from gym_resetting.learners import kernels
from gym_resetting.learners.curves import Curves, Schedule
from gym_resetting.learners.dqn_network import (
    N_ACTIONS,
    Adam,
    Piece,
    Weights,
    add_gradient,
    apply_gradient,
    forget,
    greedy_action,
    initial_weights,
    new_adam,
    new_piece,
    new_sums,
    zero_weights,
)
from gym_resetting.learners.dqn_settings import DQNSettings
from gym_resetting.learners.evaluation import Target
from gym_resetting.learners.kernels import (
    TRAINING,
    Row,
    Tests,
    planned_tests,
    record,
    row_of,
    uniform,
)
from gym_resetting.protocols import Protocol

drive, seen = jit()(mountain_car.drive), jit()(mountain_car.seen)


class Car(NamedTuple):
    min_position: float
    step_reward: float
    goal_reward: float


class Replay(NamedTuple):
    observation: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    successor: np.ndarray
    terminated: np.ndarray
    target: np.ndarray  # Kept, since it changes only when the target network does.


class Learner(NamedTuple):
    online: Weights
    online_piece: Piece
    frozen: Weights  # The target network.
    frozen_piece: Piece
    adam: Adam
    sums: np.ndarray
    replay: Replay


def new_learner(settings: DQNSettings, seed: int) -> Learner:
    widths, size = settings.net_arch, settings.buffer_size
    online, frozen = initial_weights(widths, np.random.default_rng([seed, 1])), zero_weights(widths)
    replay = Replay(
        observation=np.zeros((size, 2), np.float32),
        action=np.zeros(size, np.uint8),
        reward=np.zeros(size, np.float32),
        successor=np.zeros((size, 2), np.float32),
        terminated=np.zeros(size, bool),
        target=np.zeros(size, np.float32),
    )
    pieces = new_piece(widths), new_piece(widths)
    return Learner(online, pieces[0], frozen, pieces[1], new_adam(widths), new_sums(widths), replay)


@jit(_nrt=False)
def set_target(learner: Learner, row: int, gamma: float) -> None:
    replay, piece = learner.replay, learner.frozen_piece
    best = greedy_action(learner.frozen, piece, replay.successor[row, 0], replay.successor[row, 1])
    future = 0.0 if replay.terminated[row] else piece.q[best]
    replay.target[row] = replay.reward[row] + gamma * future


@jit()
def update_target_network(learner: Learner, stored: int, gamma: float) -> None:
    learner.frozen.flat[:] = learner.online.flat
    forget(learner.frozen, learner.frozen_piece)
    for row in range(stored):  # In order of time, so each input lies near the one before.
        set_target(learner, row, gamma)


@jit()
def gradient_step(learner: Learner, settings: DQNSettings, batch: np.ndarray) -> None:
    online, adam, replay = learner.online, learner.adam, learner.replay
    ordered = batch[np.argsort(replay.observation[:, 0][batch])]
    data = (replay.observation, replay.action, replay.target, ordered)
    add_gradient(online, adam.gradient, learner.online_piece, learner.sums, *data, adam.used)
    apply_gradient(online, adam, settings.learning_rate, settings.max_grad_norm)
    forget(online, learner.online_piece)


@jit(_nrt=False)
def act(learner: Learner, position: float, velocity: float) -> int:
    return greedy_action(
        learner.online, learner.online_piece, np.float32(position), np.float32(velocity)
    )


@jit()
def greedy_episode(
    learner: Learner, car: Car, horizon: int, view: tuple[float, float, float] = UNSCALED
) -> tuple[int, float, bool]:
    """Steps, return and success. One episode is enough: env and policy are deterministic."""
    min_position, step_reward, goal_reward = car
    position, velocity = START
    forget(learner.online, learner.online_piece)
    for step in range(1, horizon + 1):
        action = act(learner, *seen(position, velocity, view))
        position, velocity, arrived = drive(position, velocity, action, min_position)
        if arrived:
            return step, (step - 1) * step_reward + goal_reward, True
    return horizon, horizon * step_reward, False


class Task(NamedTuple):
    car: Car
    scaling: tuple[float, float, float]
    total_steps: int  # Exploration falls over a share of these.
    restarts: np.ndarray  # The states of a restart distribution.


def run_dqn(
    env: MountainCarExtendedEnv,
    settings: DQNSettings,
    schedule: Schedule,
    protocol: Protocol | kernels.Compiled,
    seeds: Sequence[int],
    stop_at: Target | None = None,
) -> Curves:
    """With `stop_at`, a test stops once it cannot meet that target, and a replicate once it has."""
    compiled = kernels.Compiled(protocol) if isinstance(protocol, Protocol) else protocol
    restarts = np.array([env.checked_state(state) for state in compiled.targets]).reshape(-1, 2)
    car = Car(env.min_position, env.step_reward, env.goal_reward)
    task = Task(car, env.view, schedule.steps, restarts)
    tests = planned_tests(schedule, True, stop_at)
    curves = Curves.blank(len(seeds), schedule.n_checkpoints)
    for index, seed in enumerate(seeds):
        learner, run = new_learner(settings, seed), kernels.new_run(seed, compiled)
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
    rule: kernels.CompiledRule,
    run: kernels.Run,
    row: Row,
) -> None:
    """Each step in SB3's order: act, store, test, update the target network, train."""
    car, replay, progress, streams = task.car, learner.replay, run.progress[0], run.streams
    batch, resets = np.empty(settings.batch_size, np.int64), 0
    update_target_network(learner, 0, settings.gamma)
    forget(learner.online, learner.online_piece)

    position, velocity = START
    alarm = kernels.next_alarm(rule, run)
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
        kernels.advance(progress, 1, arrived)
        if arrived or step >= alarm:
            if arrived or kernels.wants_reset(rule, run):
                position, velocity = START
                if len(task.restarts) and not arrived:
                    index = kernels.draw_target(rule, run)
                    position, velocity = task.restarts[index, 0], task.restarts[index, 1]
                resets += not arrived
                kernels.start_segment(progress, arrived)
            alarm = kernels.next_alarm(rule, run)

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


__all__ = ["gradient_step", "greedy_episode", "new_learner", "run_dqn", "update_target_network"]
