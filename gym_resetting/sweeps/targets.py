"""When a replicate counts as converged."""

import math
from dataclasses import dataclass

import gymnasium as gym
import numpy as np

from gym_resetting import _checks
from gym_resetting.analysis.dynamic_programming import expected_return, solve_model
from gym_resetting.envs.grids import GridEnv, WindyCliffEnv
from gym_resetting.envs.mountain_car import MountainCarExtendedEnv
from gym_resetting.learners.curves import Curves
from gym_resetting.model import TabularModel

_SHARE_OF_OPTIMUM = 0.9
_MOUNTAIN_CAR_STEPS = 200.0


@dataclass(frozen=True)
class Target:
    """At most `threshold` test steps, or a test return of at least `threshold`."""

    metric: str
    threshold: float

    def values(self, curves: Curves) -> np.ndarray:
        return curves.arrays()[self.metric]

    def is_met(self, values: np.ndarray) -> np.ndarray:
        threshold = np.float32(self.threshold)  # Curves are float32, so an equal value is equal.
        return values <= threshold if self.metric == "test_steps" else values >= threshold

    def __str__(self) -> str:
        bound = "at most" if self.metric == "test_steps" else "at least"
        return f"{self.metric.replace('_', ' ')} {bound} {self.threshold:.4g}"


def choose_target(
    env: gym.Env,
    model: TabularModel | None,
    gamma: float,
    horizon: int,
    given: dict[str, float],
) -> Target:
    """`given` holds whichever of envelope, target_steps and target_return the user set."""
    if len(given) > 1:
        raise ValueError(f"give only one of {' and '.join(given)}")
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
        return Target("test_return", _default_return(env, model, gamma, horizon))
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


def _default_return(env: gym.Env, model: TabularModel | None, gamma: float, horizon: int) -> float:
    if model is not None:
        best = np.eye(model.n_actions)[solve_model(model, gamma).policy]
        uniform = np.full_like(best, 1 / model.n_actions)
        low, high = (expected_return(model, policy, horizon) for policy in (uniform, best))
        return float(f"{low + _SHARE_OF_OPTIMUM * (high - low):.8g}")
    spec = env.unwrapped.spec
    if spec is not None and spec.reward_threshold is not None:
        return float(spec.reward_threshold)
    raise ValueError(
        "this env has no model and no reward_threshold, so say what counts as success: "
        "pass --target-steps or --target-return (target_steps or target_return in Python)"
    )
