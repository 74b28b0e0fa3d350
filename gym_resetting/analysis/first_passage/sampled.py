"""Random walks through an env, for when there is no model."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym

from gym_resetting.stack.inner_wrappers import reset_afresh
from gym_resetting.success.rule import SuccessWatch

GOAL, FAILED, STOPPED = range(3)


def walk_episode(
    env: gym.Env, watch: SuccessWatch, actions: Iterator[Any], horizon: int
) -> tuple[int, int]:
    """Act at random in an env that has just been reset. Returns the steps, and how they ended."""
    watch.begin()
    for step, action in zip(range(1, horizon + 1), actions, strict=False):
        observation, reward, terminated, truncated, info = watch.step(env, action)
        successor = info.get("pre_reset_obs", observation)
        if watch.sees(successor, reward, terminated, info.get("pre_reset_info", info)):
            return step, GOAL
        if terminated or truncated:
            return step, FAILED
        if "pre_reset_obs" in info:
            watch.forget_return()
    return horizon, STOPPED


def walk_to_goal(
    env: gym.Env, watch: SuccessWatch, actions: Iterator[Any], horizon: int, seed: int
) -> float:
    """The steps to a goal, through as many failed episodes as it takes; infinite past `horizon`."""
    reset_afresh(env, seed)
    taken = 0
    while taken < horizon:
        steps, ending = walk_episode(env, watch, actions, horizon - taken)
        taken += steps
        if ending == GOAL:
            return taken
        env.reset()
    return float("inf")
