"""Starting an env in a chosen state."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym

from gym_resetting.envs.base import GoalEnv
from gym_resetting.envs.inspection import alters_observations, layers
from gym_resetting.protocols import Protocol

StateSetter = Callable[[gym.Env, Any], Any]


def check_can_set_state(env: gym.Env, protocol: Protocol) -> None:
    """Refuse a protocol that needs a `set_state` function which the user has not given."""
    base = env.unwrapped
    altered = any(map(alters_observations, layers(env)))
    if isinstance(base, GoalEnv) and not (altered and protocol.needs_values):
        for state in protocol.targets:
            base.checked_state(state)
    elif altered or not _is_toy_text(base):
        raise ValueError(
            f"protocol '{protocol.label}' restarts in chosen states, and {env} cannot be set to "
            "one. Pass set_state, a function (env, state) -> observation, or use 'auto'"
        )


def reset_to(
    env: gym.Env, state: Any, options: dict[str, Any] | None, set_state: StateSetter | None
) -> tuple[Any, dict[str, Any]]:
    base: Any = env.unwrapped
    if set_state is None and isinstance(base, GoalEnv):
        return env.reset(options={**(options or {}), "state": state})
    _, info = env.reset(options=options)
    if set_state is not None:
        observation = set_state(env, state)
        if observation is None:
            raise ValueError("set_state returned None; it must return the state's observation")
        return observation, {}  # The reset's info describes the start, not this state.
    base.s = int(state)
    if "action_mask" in info:
        info = {**info, "action_mask": base.action_mask(base.s)}
    return base.s, info


def _is_toy_text(base: gym.Env) -> bool:
    return hasattr(base, "P") and any(
        kind.__module__.startswith("gymnasium.envs.toy_text") for kind in type(base).__mro__
    )
