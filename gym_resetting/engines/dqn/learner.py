"""The parts of one DQN learner, and its steps: act, store, train and test."""

from typing import NamedTuple

import numpy as np

from gym_resetting._jit import jit
from gym_resetting.engines.dqn.adam import Adam, apply_gradient, new_adam
from gym_resetting.engines.dqn.network import (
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
from gym_resetting.engines.dqn.settings import DQNSettings
from gym_resetting.envs import mountain_car
from gym_resetting.envs.mountain_car import START, UNSCALED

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
