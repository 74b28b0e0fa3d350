"""Passage times from random rollouts, for envs with no model, and their censored law."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gym_resetting.envs.inspection import is_goal


class Passage(NamedTuple):
    steps: int
    censored: bool  # True if the run was stopped before it reached a goal.


def random_actions(space: gym.Space, rng: np.random.Generator) -> Iterator[Any]:
    space.seed(int(rng.integers(2**31)))
    while True:
        if isinstance(space, gym.spaces.Discrete):  # Far quicker than `sample`.
            yield from (space.start + rng.integers(space.n, size=4096)).tolist()
        else:
            yield space.sample()


def walk_to_goal(env: gym.Env, actions: Iterator[Any], horizon: int, seed: int) -> Passage:
    """Act at random until a goal, through as many failed episodes as it takes."""
    env.reset(seed=seed)
    previous: Any = 0.0
    for step, action in zip(range(1, horizon + 1), actions, strict=False):
        _, reward, terminated, truncated, info = env.step(action)
        if terminated and is_goal(env, reward, previous, info):
            return Passage(step, False)
        previous = reward
        if terminated or truncated:
            env.reset()
            previous = 0.0
    return Passage(horizon, True)


def kaplan_meier(times: np.ndarray, censored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times, and the estimated chance of no goal up to and including each."""
    distinct, position = np.unique(times, return_inverse=True)
    goals = np.bincount(position, weights=~censored)
    at_risk = np.bincount(position)[::-1].cumsum()[::-1]
    return distinct, np.cumprod(1 - goals / at_risk)
