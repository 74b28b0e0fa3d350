"""Starting an env in a chosen state, and showing that state through the wrappers."""

import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting.envs.base import GoalEnv
from gym_resetting.envs.mountain_car import UNSCALED
from gym_resetting.interop.callers import overridden
from gym_resetting.interop.inner_wrappers import ResetResult, StateSetter
from gym_resetting.interop.values import same_values
from gym_resetting.interop.wrappers import Does, comes_from, find_wrappers, is_library_env
from gym_resetting.snapshots.adapter import adapter_for
from gym_resetting.snapshots.observing import current_observation
from gym_resetting.snapshots.public import restore, snapshot
from gym_resetting.snapshots.values import has_shape_of

Reset = Callable[[dict[str, Any] | None], ResetResult]


def takes_states(env: gym.Env) -> bool:
    """Whether the env can be put into a state that is given by its numbers."""
    base = env.unwrapped
    return isinstance(base, GoalEnv) or _is_toy_text(base) or _state_size(base) > 0


def observations_are_states(env: gym.Env) -> bool:
    """Whether an observation is all that is needed to set the env to its state."""
    base = env.unwrapped
    if find_wrappers(env, Does.OBSERVATIONS):
        return False
    if isinstance(base, GoalEnv):
        numbered = isinstance(base.observation_space, gym.spaces.Discrete)
        return numbered or getattr(base, "view", None) == UNSCALED
    return _is_toy_text(base)


def check_states(env: gym.Env, states: tuple[Any, ...]) -> None:
    """Raise unless the env can be set to each of these states."""
    base = env.unwrapped
    for state in states:
        if isinstance(base, GoalEnv):
            base.checked_state(state)
        elif _is_toy_text(base):
            if state not in base.get_wrapper_attr("P"):
                raise ValueError(f"the restart state {state!r} is not a state of {base}")
        elif np.shape(state) != (size := _state_size(base),):
            raise ValueError(f"a restart state of {base} is {size} numbers, got {state!r}")


def reset_to(
    env: gym.Env,
    reset: Reset,
    state: Any,
    options: dict[str, Any] | None,
    set_state: StateSetter | None,
    of_the_level: Callable[[dict[str, Any]], dict[str, Any]],
) -> ResetResult:
    """Reset, and set the state. `of_the_level` drops the info that describes only the start."""
    base: Any = env.unwrapped
    if set_state is None and isinstance(base, GoalEnv):
        return reset({**(options or {}), "state": state})
    _, info = reset(options)
    if set_state is not None:
        info = of_the_level(info)
        return _users_observation(env, reset, set_state(env, state)), info
    if _is_toy_text(base):
        observation = base.s = int(state)
        info = {key: value for key, value in info.items() if key != "action_mask"}
    else:
        if (adapter := adapter_for(base)).state_size(base):
            adapter.set_state(base, np.array(state, float))
        else:
            base.state = np.array(state, float)
        observation, info = current_observation(base), of_the_level(info)
    if find_wrappers(env, Does.OBSERVATIONS | Does.UNKNOWN):
        observation = _through_wrappers(env, reset, observation)
    return observation, info


def mask_info(env: gym.Env) -> dict[str, Any]:
    """The present state's `action_mask`, as a part of an info, if the env can be asked for it."""
    base: Any = env.unwrapped
    if _is_toy_text(base) and hasattr(base, "action_mask"):
        return {"action_mask": base.action_mask(base.s)}
    if env.has_wrapper_attr("action_masks"):
        return {"action_mask": np.array(env.get_wrapper_attr("action_masks")(), np.int8)}
    return {}


def _through_wrappers(env: gym.Env, reset: Reset, observation: Any) -> Any:
    """Reset the wrappers alone, as if the env had just started with this observation."""
    with overridden(env.unwrapped, reset=lambda **_: (observation, {})):
        return reset(None)[0]


def _users_observation(env: gym.Env, reset: Reset, given: Any) -> Any:
    """The wrapped env's observation, whether `set_state` gave that or the bare env's."""
    if given is None:
        raise ValueError("set_state returned None; it must return the state's observation")
    base, fits = env.unwrapped, has_shape_of(env.observation_space, given)
    if altering := find_wrappers(env, Does.OBSERVATIONS):
        bare, has_history = _bare_observation(base), find_wrappers(env, Does.HISTORY)
        may_be_bare = has_shape_of(base.observation_space, given)
        if bare is None and may_be_bare and (has_history or not fits):
            bare = given
        if bare is not None and (has_history or not fits or _nearly(given, bare)):
            return _through_wrappers(env, reset, bare)
        name = type(altering[0]).__name__
        if has_history:
            raise ValueError(
                f"set_state must return the bare env's observation, so that {name} can start "
                f"afresh from it; got {given!r:.80}"
            )
        if bare is None and may_be_bare:
            warnings.warn(
                f"what set_state returns is taken as it is, so it must have been through {name}.",
                stacklevel=2,
            )
    if not fits:
        raise ValueError(
            f"set_state returned {given!r:.80}, which does not fit {env.observation_space}; "
            "return the observation of the state"
        )
    return given


def _bare_observation(base: gym.Env) -> Any:
    """What the public `restore` would return for the present state, or None."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The caller knows what to say if it is None.
            return restore(base, snapshot(base), rng=True)
    except ValueError:  # No snapshots, and so no safe way to look.
        return None


def _nearly(first: Any, second: Any) -> bool:
    try:
        return np.shape(first) == np.shape(second) and np.allclose(first, second, atol=1e-6)
    except (TypeError, ValueError):
        return same_values(first, second)


def _is_toy_text(base: gym.Env) -> bool:
    return comes_from(type(base), "gymnasium.envs.toy_text") and hasattr(base, "P")


def _state_size(base: Any) -> int:
    """How many numbers set the state: as the adapter says, or classic control's `state`."""
    if size := adapter_for(base).state_size(base):
        return size
    sizes = {"cartpole": 4, "acrobot": 4, "pendulum": 2, "mountain_car": 2}
    module = type(base).__module__.removeprefix("gymnasium.envs.classic_control.")
    return sizes.get(module.removeprefix("continuous_"), 0) if is_library_env(base) else 0
