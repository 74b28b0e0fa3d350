"""The paper's DQN on MountainCar, compiled: the counterpart of `ResetAwareDQN` in a sweep."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gym_resetting import _progress
from gym_resetting._jit import jit
from gym_resetting.envs import mountain_car
from gym_resetting.envs.mountain_car import START, MountainCarExtendedEnv
from gym_resetting.learners import dqn_network, kernels
from gym_resetting.learners.curves import Curves, Schedule
from gym_resetting.learners.dqn_network import Adam, Network, Replay, forget, greedy_action
from gym_resetting.learners.dqn_settings import DQNSettings
from gym_resetting.learners.evaluation import Target
from gym_resetting.learners.kernels import TRAINING, Checkpoints, Clock, Result, Row, uniform

drive, seen = jit()(mountain_car.drive), jit()(mountain_car.seen)


class Task(NamedTuple):
    """The env's settings, and what else all replicates share."""

    min_position: float
    step_reward: float
    goal_reward: float
    scaling: tuple[float, float, float]
    restarts: np.ndarray  # The states of a restart distribution.
    total_steps: int  # Exploration falls over a share of these.
    plan: Checkpoints
    meter: np.ndarray  # For the progress bar.


class Learner(NamedTuple):
    online: Network
    frozen: Network  # The target network.
    adam: Adam
    replay: Replay
    settings: DQNSettings


def new_learner(settings: DQNSettings, seed: int) -> Learner:
    """An untrained learner, with an empty replay buffer."""
    widths, size = settings.net_arch, settings.buffer_size
    online, frozen = (dqn_network.new_network(widths, seed) for _ in range(2))
    states, values = np.zeros((2, size, 2), np.float32), np.zeros((2, size), np.float32)
    replay = Replay._make([*states, *values, np.zeros(size, np.uint8), np.zeros(size, bool)])
    return Learner(online, frozen, dqn_network.new_adam(widths), replay, settings)


@jit(_nrt=False)
def set_target(learner: Learner, row: int) -> None:
    """Compute one transition's target: its reward plus the successor's discounted value."""
    replay, frozen = learner.replay, learner.frozen
    best = greedy_action(frozen, replay.successor[row, 0], replay.successor[row, 1])
    future = 0.0 if replay.terminated[row] else frozen.q[best]
    replay.target[row] = replay.reward[row] + learner.settings.gamma * future


@jit()
def update_target_network(learner: Learner, stored: int) -> None:
    learner.frozen.weights.flat[:] = learner.online.weights.flat
    forget(learner.frozen)
    for row in range(stored):  # In order of time, so each input lies near the one before.
        set_target(learner, row)


@jit()
def gradient_step(learner: Learner, batch: np.ndarray) -> None:
    online, _, adam, replay, settings = learner
    ordered = batch[np.argsort(replay.observation[:, 0][batch])]
    dqn_network.add_gradient(online, adam, replay, ordered)
    dqn_network.apply_gradient(online.weights, adam, settings.learning_rate, settings.max_grad_norm)
    forget(online)


def run_dqn(
    env: MountainCarExtendedEnv,
    settings: DQNSettings,
    schedule: Schedule,
    protocol: kernels.Compiled,
    seeds: Sequence[int],
    stop_at: Target | None = None,
) -> Curves:
    """Run a replicate for each seed, until it meets `stop_at` or the schedule ends."""
    restarts = np.array([env.checked_state(state) for state in protocol.targets]).reshape(-1, 2)
    car = env.min_position, env.step_reward, env.goal_reward, env.view
    plan = kernels.checkpoints_for(schedule, True, stop_at)
    task = Task(*car, restarts, schedule.steps, plan, _progress.meter())
    curves = Curves.blank(len(seeds), schedule.n_checkpoints)
    for index, seed in enumerate(seeds):
        row = Row(**curves.rows(index).arrays())
        _replicate(task, new_learner(settings, seed), protocol.new_clock(seed), row)
    return curves


@jit()
def _exploration_rate(settings: DQNSettings, done: int, total: int) -> float:
    if done < settings.learning_starts:
        return 1.0
    first, final = settings.exploration_initial_eps, settings.exploration_final_eps
    duration = settings.exploration_fraction * total
    return final if done >= duration else first + (final - first) * done / duration


@jit()
def _evaluate(task: Task, network: Network) -> Result:
    """Run one greedy episode, which is enough since the env and the policy are deterministic."""
    position, velocity = START
    longest = int(min(task.plan.horizon, task.plan.most_steps))
    forget(network)
    for step in range(1, longest + 1):
        action = greedy_action(network, *seen(position, velocity, task.scaling))
        position, velocity, arrived = drive(position, velocity, action, task.min_position)
        if arrived:
            total = (step - 1) * task.step_reward + task.goal_reward
            return float(step), total, float(task.plan.rollouts)
    if longest < task.plan.horizon:
        return np.nan, np.nan, np.nan
    return float(longest), longest * task.step_reward, 0.0


@jit()
def _replicate(task: Task, learner: Learner, clock: Clock, row: Row) -> None:
    """Take each step in SB3's order: act, store, evaluate, update the target network, train."""
    online, _, _, replay, settings = learner
    progress, streams = clock.progress[0], clock.streams
    batch, resets = np.empty(settings.batch_size, np.int64), 0

    position, velocity = START
    alarm = kernels.next_alarm(clock)
    for step in range(1, len(row.test_steps) * task.plan.every + 1):
        observation = seen(position, velocity, task.scaling)
        if uniform(streams, TRAINING) < _exploration_rate(settings, step - 1, task.total_steps):
            action = int(uniform(streams, TRAINING) * dqn_network.N_ACTIONS)
        else:
            action = greedy_action(online, *observation)
        at, stored = (step - 1) % settings.buffer_size, min(step, settings.buffer_size)
        replay.observation[at, 0], replay.observation[at, 1] = observation
        position, velocity, arrived = drive(position, velocity, action, task.min_position)
        replay.successor[at, 0], replay.successor[at, 1] = seen(position, velocity, task.scaling)
        replay.action[at], replay.terminated[at] = action, arrived
        replay.reward[at] = task.goal_reward if arrived else task.step_reward
        set_target(learner, at)

        # Only now, with the true successor stored, may the car be moved.
        kernels.advance(progress, 1, arrived)
        if arrived or step >= alarm:
            if arrived or kernels.wants_reset(clock):
                position, velocity = START
                if len(task.restarts) and not arrived:
                    position, velocity = task.restarts[kernels.draw_target(clock)]
                resets += not arrived
                kernels.start_segment(progress, arrived)
            alarm = kernels.next_alarm(clock)

        if step % task.plan.every == 0:
            task.meter[0] = step / task.total_steps
            if kernels.record(task.plan, row, _evaluate(task, online), progress, resets):
                return
            forget(online)  # So that an evaluation leaves no trace in the rounding.
        if step % settings.target_update_interval == 0:
            update_target_network(learner, stored)
        if step % settings.train_freq == 0 and step > settings.learning_starts:
            for _ in range(settings.gradient_steps):
                for i in range(len(batch)):
                    batch[i] = int(uniform(streams, TRAINING) * stored)
                gradient_step(learner, batch)
