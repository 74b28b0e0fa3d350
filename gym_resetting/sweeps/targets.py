"""Choosing the target that a replicate must meet to count as converged."""

import dataclasses
import math

import gymnasium as gym
import numpy as np

from gym_resetting import _checks
from gym_resetting.analysis.dynamic_programming import expected_return, solve_model
from gym_resetting.envs.grids import GridEnv, WindyCliffEnv
from gym_resetting.envs.mountain_car import MountainCarExtendedEnv
from gym_resetting.learners.target import Target
from gym_resetting.model import TabularModel
from gym_resetting.stack.layers import time_limit

_SHARE_OF_OPTIMUM = 0.9
_MOUNTAIN_CAR_STEPS = 200.0
_SHARE_OF_SUCCESSES = 0.8


def choose_target(
    env: gym.Env,
    model: TabularModel | None,
    gamma: float,
    horizon: int,
    given: dict[str, float],
    step_penalty: float,
) -> Target:
    """`given` holds whichever of `envelope` and the three `target_` options the user set."""
    target = _asked_or_default(env, model, gamma, horizon, given)
    cut_short = horizon < (time_limit(env) or math.inf)
    # Under step penalties, an episode that gets nowhere looks the better the sooner it is stopped.
    if (
        target.metric == "test_return"
        and cut_short
        and 0 > step_penalty * horizon >= target.threshold
    ):
        return dataclasses.replace(target, needs_success=True)
    return target


def _asked_or_default(
    env: gym.Env, model: TabularModel | None, gamma: float, horizon: int, given: dict[str, float]
) -> Target:
    if len(given) > 1:
        raise ValueError(f"give only one of {' and '.join(given)}")
    if "target_success" in given:
        return Target(
            "test_success", _checks.positive("target_success", given["target_success"], 1)
        )
    if "target_return" in given:
        return Target("test_return", _checks.real("target_return", given["target_return"]))
    if "target_steps" in given:
        steps = _checks.real("target_steps", given["target_steps"], 1)
    elif "envelope" in given or (model and isinstance(env.unwrapped, GridEnv)):
        default = 1.5 if isinstance(env.unwrapped, WindyCliffEnv) else 1.1
        envelope = _checks.real("envelope", given.get("envelope", default), 1)
        steps = round(envelope * _optimal_path_length(model, gamma), 6)
    elif isinstance(env.unwrapped, MountainCarExtendedEnv):
        steps = _MOUNTAIN_CAR_STEPS
    else:
        return _default_target(env, model, gamma, horizon)
    if steps >= horizon:
        raise ValueError(
            f"the target of {steps:g} steps is not below horizon={horizon}, so a failed test "
            "would meet it; raise horizon, or lower target_steps"
        )
    return Target("test_steps", steps)


def _optimal_path_length(model: TabularModel | None, gamma: float) -> float:
    if model is None:
        raise ValueError("envelope needs a tabular model; pass target_steps or target_return")
    length = solve_model(model, gamma).path_length
    if math.isinf(length):
        raise ValueError(
            f"at gamma={gamma} the optimal policy has no path to a goal, so there is no envelope; "
            "check the env's arguments, or pass target_return"
        )
    return length


def _default_target(env: gym.Env, model: TabularModel | None, gamma: float, horizon: int) -> Target:
    if model is not None:
        best = np.eye(model.n_actions)[solve_model(model, gamma).policy - model.first_action]
        uniform = model.legal / model.legal.sum(axis=1, keepdims=True)
        low, high = (expected_return(model, policy, horizon) for policy in (uniform, best))
        return Target("test_return", float(f"{low + _SHARE_OF_OPTIMUM * (high - low):.8g}"))
    spec = env.unwrapped.spec
    if spec is not None and spec.reward_threshold is not None:
        return Target("test_return", float(spec.reward_threshold))
    return Target("test_success", _SHARE_OF_SUCCESSES)
