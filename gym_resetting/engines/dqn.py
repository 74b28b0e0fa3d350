"""DQN for many seeds on MountainCarExtended: the compiled counterpart of `ResetAwareDQN`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gym_resetting._jit import jit
from gym_resetting.engines import clock
from gym_resetting.engines.adam import Adam, apply_gradient, new_adam
from gym_resetting.engines.dqn_settings import DQNSettings
from gym_resetting.engines.network import (
    N_ACTIONS,
    Piece,
    Weights,
    add_gradient,
    forget,
    greedy_action,
    initial_weights,
    new_piece,
    new_sums,
    zero_weights,
)
from gym_resetting.engines.streams import PROTOCOL, TRAINING, streams_for, uniform
from gym_resetting.envs import mountain_car
from gym_resetting.envs.mountain_car import START, MountainCarExtendedEnv
from gym_resetting.learners.curves import Curves, Schedule
from gym_resetting.protocols import Protocol

_drive = jit()(mountain_car.drive)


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


def run_dqn(
    env: MountainCarExtendedEnv,
    settings: DQNSettings,
    schedule: Schedule,
    protocol: Protocol,
    seeds: Sequence[int],
) -> Curves:
    curves = Curves.blank(len(seeds), schedule.n_checkpoints)
    targets = np.array([env.checked_state(state) for state in protocol.targets]).reshape(-1, 2)
    for row, seed in enumerate(seeds):
        _replicate(
            new_learner(settings, seed),
            settings,
            (env.min_position, env.step_reward, env.goal_reward),
            (schedule.steps, schedule.eval_every, schedule.horizon),
            *clock.compiled_rule(protocol),
            targets,
            clock.new_progress(),
            streams_for(seed),
            (curves.test_steps[row], curves.test_return[row], curves.episodes[row]),
        )
    return curves


@jit(_nrt=False)
def _set_target(learner: Learner, row: int, gamma: float) -> None:
    replay, piece = learner.replay, learner.frozen_piece
    best = greedy_action(learner.frozen, piece, replay.successor[row, 0], replay.successor[row, 1])
    future = 0.0 if replay.terminated[row] else piece.q[best]
    replay.target[row] = replay.reward[row] + gamma * future


@jit()
def update_target_network(learner: Learner, stored: int, gamma: float) -> None:
    learner.frozen.flat[:] = learner.online.flat
    forget(learner.frozen, learner.frozen_piece)
    for row in range(stored):  # In order of time, so each input lies near the one before.
        _set_target(learner, row, gamma)


@jit()
def gradient_step(learner: Learner, settings: DQNSettings, batch: np.ndarray) -> None:
    online, adam, replay = learner.online, learner.adam, learner.replay
    ordered = batch[np.argsort(replay.observation[:, 0][batch])]
    data = (replay.observation, replay.action, replay.target, ordered)
    add_gradient(online, adam.gradient, learner.online_piece, learner.sums, *data, adam.used)
    apply_gradient(online, adam, settings.learning_rate, settings.max_grad_norm)
    forget(online, learner.online_piece)


@jit(_nrt=False)
def _act(learner: Learner, position: float, velocity: float) -> int:
    return greedy_action(
        learner.online, learner.online_piece, np.float32(position), np.float32(velocity)
    )


@jit()
def greedy_episode(
    learner: Learner, car: tuple[float, float, float], horizon: int
) -> tuple[int, float]:
    """Test steps and return. One episode is enough: the env and the policy are deterministic."""
    min_position, step_reward, goal_reward = car
    position, velocity = START
    forget(learner.online, learner.online_piece)
    for step in range(1, horizon + 1):
        action = _act(learner, position, velocity)
        position, velocity, arrived = _drive(position, velocity, action, min_position)
        if arrived:
            return step, (step - 1) * step_reward + goal_reward
    return horizon, horizon * step_reward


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
def _replicate(
    learner: Learner,
    settings: DQNSettings,
    car: tuple[float, float, float],
    schedule: tuple[int, int, int],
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
    """Each step in SB3's order: act, store, test, update the target network, train."""
    min_position, step_reward, goal_reward = car
    total_steps, eval_every, horizon = schedule
    test_steps, test_return, episodes = curves
    replay, progress = learner.replay, progress_record[0]
    batch = np.empty(settings.batch_size, np.int64)
    update_target_network(learner, 0, settings.gamma)
    forget(learner.online, learner.online_piece)

    position, velocity = START
    alarm = clock.next_alarm(wait, parameters, progress, streams)
    for step in range(1, len(test_steps) * eval_every + 1):
        if uniform(streams, TRAINING) < _exploration_rate(settings, step - 1, total_steps):
            action = int(uniform(streams, TRAINING) * N_ACTIONS)
        else:
            action = _act(learner, position, velocity)
        row, stored = (step - 1) % settings.buffer_size, min(step, settings.buffer_size)
        replay.observation[row, 0], replay.observation[row, 1] = position, velocity
        position, velocity, arrived = _drive(position, velocity, action, min_position)
        replay.successor[row, 0], replay.successor[row, 1] = position, velocity
        replay.action[row], replay.terminated[row] = action, arrived
        replay.reward[row] = goal_reward if arrived else step_reward
        _set_target(learner, row, settings.gamma)

        # Only now, with the true successor stored, may the car be moved.
        clock.advance(progress, 1, arrived)
        if arrived or step >= alarm:
            if arrived or uniform(streams, PROTOCOL) < chance(parameters, progress):
                position, velocity = START
                if len(targets) and not arrived:
                    index = target(target_parameters, progress, uniform(streams, PROTOCOL))
                    position, velocity = targets[index, 0], targets[index, 1]
                clock.start_segment(progress, arrived)
            alarm = clock.next_alarm(wait, parameters, progress, streams)

        if step % eval_every == 0:
            at = step // eval_every - 1
            test_steps[at], test_return[at] = greedy_episode(learner, car, horizon)
            episodes[at] = progress.goals
            forget(learner.online, learner.online_piece)  # So that testing leaves no trace.
        if step % settings.target_update_interval == 0:
            update_target_network(learner, stored, settings.gamma)
        if step % settings.train_freq == 0 and step > settings.learning_starts:
            for _ in range(settings.gradient_steps):
                for i in range(len(batch)):
                    batch[i] = int(uniform(streams, TRAINING) * stored)
                gradient_step(learner, settings, batch)
