"""Random walks through an env, for when there is no model."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym

from gym_resetting.stack.inner_wrappers import Start, reset_afresh
from gym_resetting.success.rule import SuccessWatch

GOAL, FAILED, STOPPED = range(3)
Policy = Callable[[Any, Mapping[str, Any]], Any]  # From an observation and its info; None if stuck.


def walk_episode(
    env: gym.Env, watch: SuccessWatch, policy: Policy, start: Start, horizon: int
) -> tuple[int, int]:
    """Follow the policy from `start`, through any resets. Returns the steps and the ending."""
    watch.begin()
    observation, info = start
    for step in range(1, horizon + 1):
        if (action := policy(observation, info or {})) is None:
            return max(step - 1, 1), FAILED
        observation, reward, terminated, truncated, info = watch.step(env, action)
        if watch.sees(observation, reward, terminated, info):
            return step, GOAL
        if terminated or truncated:
            if terminated or not info.get("was_reset"):
                return step, FAILED
            observation, info = env.reset()
            watch.forget_return()
    return horizon, STOPPED


def walk_to_goal(
    env: gym.Env, watch: SuccessWatch, policy: Policy, horizon: int, seed: int
) -> float:
    """The steps to a goal, through as many failed episodes as it takes; infinite past `horizon`."""
    start, taken = reset_afresh(env, seed), 0
    while taken < horizon:
        steps, ending = walk_episode(env, watch, policy, start, horizon - taken)
        taken += steps
        if ending == GOAL:
            return taken
        start = env.reset()
    return math.inf
