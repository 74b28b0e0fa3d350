"""Greedy test episodes: with a horizon, and without resets."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gym_resetting import _checks
from gym_resetting.envs.inspection import is_goal
from gym_resetting.wrappers.stack import reset_wrappers


class Evaluation(NamedTuple):
    """Means over the test episodes. One that reaches no goal counts as `horizon` steps."""

    test_steps: float
    test_return: float
    success_rate: float


def evaluate(
    env: gym.Env,
    act: Callable[[Any, bool], Any],
    rollouts: int,
    horizon: int,
    rng: np.random.Generator,
) -> Evaluation:
    """Run `act(observation, is_first_step)` on `env`."""
    rollouts, horizon = _checks.integer("rollouts", rollouts), _checks.integer("horizon", horizon)
    with resets_paused(env):
        episodes = [_episode(env, act, horizon, int(rng.integers(2**31))) for _ in range(rollouts)]
    return Evaluation(*np.mean(episodes, axis=0).tolist())


def _episode(env: gym.Env, act: Callable[[Any, bool], Any], horizon: int, seed: int) -> Evaluation:
    observation, _ = env.reset(seed=seed)
    total, previous = 0.0, 0.0
    for step in range(1, horizon + 1):
        observation, reward, terminated, truncated, info = env.step(act(observation, step == 1))
        total += float(reward)
        if terminated and is_goal(env, reward, previous, info):
            return Evaluation(step, total, 1.0)
        if terminated or truncated:
            break
        previous = float(reward)
    return Evaluation(horizon, total, 0.0)


@contextlib.contextmanager
def resets_paused(env: gym.Env) -> Iterator[None]:
    running = [wrapper for wrapper in reset_wrappers(env) if not wrapper._paused]
    for wrapper in running:
        wrapper.pause_resets()
    try:
        yield
    finally:
        for wrapper in running:
            wrapper.pause_resets(False)
