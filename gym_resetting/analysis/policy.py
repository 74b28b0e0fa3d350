"""What the analysis lets a user choose: a biased walker, and a cost for each reset."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from gym_resetting import _checks
from gym_resetting.interop.actions import LegalActions


def checked_cost(reset_cost: int) -> int:
    return _checks.integer("reset_cost", reset_cost, 0, 10**9)


def checked_policy(policy: ArrayLike | None, env: gym.Env) -> np.ndarray | None:
    """One row of chances, or a row for each state, as an array. None is the uniform walker."""
    if policy is None:
        return None
    if not isinstance(env.action_space, spaces.Discrete):
        raise ValueError(f"policy needs Discrete actions, but env has {env.action_space}")
    shapes: list[tuple[int, ...]] = [(int(env.action_space.n),)]
    if isinstance(env.observation_space, spaces.Discrete):
        shapes.append((int(env.observation_space.n), *shapes[0]))
    try:
        chances = np.array(policy, dtype=float)
    except (TypeError, ValueError):
        chances = np.empty(0)
    if chances.shape not in shapes:
        raise ValueError(
            f"policy must hold the chance of each action, in the shape "
            f"{' or '.join(map(str, shapes))}; got {policy!r:.60}"
        )
    sums = chances.sum(axis=-1)
    # A state that the walker is never in, such as a goal, may have a row of zeros.
    bad = ~((chances >= 0).all(axis=-1) & ((abs(sums - 1) < 1e-6) | (sums == 0)) & sums.any())
    if bad.any():
        row = np.atleast_2d(chances)[bad.argmax()].tolist()
        raise ValueError(f"each row of policy must be chances that sum to 1, got {row!r:.60}")
    return chances


def no_legal_action(state: Any) -> ValueError:
    return ValueError(f"policy gives no chance to a legal action in state {state}; give one some")


class BiasedPolicy:
    """Draws from the legal actions, in proportion to their chances under a checked policy."""

    def __init__(self, env: gym.Env, rng: np.random.Generator, policy: np.ndarray) -> None:
        self._legal, self._rng, self._policy = LegalActions(env), rng, policy
        self._first_state = (
            int(getattr(env.observation_space, "start", 0)) if policy.ndim > 1 else 0
        )
        self._first_action = int(getattr(env.action_space, "start", 0))

    def __call__(self, observation: Any, info: Mapping[str, Any]) -> int | None:
        """An action for the present state, or None if it has no legal one."""
        policy, mask = self._policy, self._legal.now(observation, info)
        row = policy[observation - self._first_state] if policy.ndim > 1 else policy
        if mask is not None:
            row = row * mask if mask.sum() > 1 else mask
        if (totals := row.cumsum())[-1] > 0:
            at = totals.searchsorted(self._rng.random() * totals[-1], "right")
            return self._first_action + int(at)
        if mask is None or mask.any():
            raise no_legal_action(observation)
        return None
