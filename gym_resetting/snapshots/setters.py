"""Starting an env in a chosen state, and showing that state through the wrappers."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting.envs.base import GoalEnv
from gym_resetting.envs.mountain_car import UNSCALED
from gym_resetting.interop.callers import resetting_to
from gym_resetting.interop.inner_wrappers import ResetResult, StateSetter
from gym_resetting.interop.values import same_values
from gym_resetting.interop.wrappers import (
    Does,
    comes_from,
    find_wrappers,
    is_library_env,
    layers,
    listed_name,
)
from gym_resetting.snapshots.observing import current_observation
from gym_resetting.snapshots.state import has_shape_of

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
        if comes_from(type(base), "gymnasium.envs.mujoco"):
            base.set_state(*np.split(np.array(state, float), [base.model.nq]))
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
    with resetting_to(env.unwrapped, (observation, {})):
        return reset(None)[0]


def _users_observation(env: gym.Env, reset: Reset, given: Any) -> Any:
    """The wrapped env's observation, whether `set_state` gave that or the bare env's."""
    if given is None:
        raise ValueError("set_state returned None; it must return the state's observation")
    base, fits = env.unwrapped, has_shape_of(env.observation_space, given)
    if altering := find_wrappers(env, Does.OBSERVATIONS):
        bare, has_history = current_observation(base), find_wrappers(env, Does.HISTORY)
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


def _nearly(first: Any, second: Any) -> bool:
    try:
        return np.shape(first) == np.shape(second) and np.allclose(first, second, atol=1e-6)
    except (TypeError, ValueError):
        return same_values(first, second)


def _is_toy_text(base: gym.Env) -> bool:
    return comes_from(type(base), "gymnasium.envs.toy_text") and hasattr(base, "P")


def _state_size(base: Any) -> int:
    """How many numbers set the state of one of Gymnasium's envs, or 0 if it cannot be set."""
    if not is_library_env(base):
        return 0
    if comes_from(type(base), "gymnasium.envs.mujoco"):
        return int(base.model.nq + base.model.nv)
    sizes = {"cartpole": 4, "acrobot": 4, "pendulum": 2, "mountain_car": 2}
    module = type(base).__module__.removeprefix("gymnasium.envs.classic_control.")
    return sizes.get(module.removeprefix("continuous_"), 0)


def begin_episode(env: gym.Env, start: ResetResult) -> None:
    """Begin an episode in the monitors alone, when a snapshot stands in for a reset."""
    for layer in layers(env):
        if (name := listed_name(layer)) == "RecordEpisodeStatistics":
            layer.episode_returns, layer.episode_lengths = 0.0, 0
            layer.episode_start_time = time.perf_counter()
        elif name == "Monitor":
            layer.rewards, layer.needs_reset = [], False
        elif name == "DataCollector":  # Minari records it without a seed, as none leads there.
            with resetting_to(layer.env, start):
                layer.reset(options={"minari_autoseed": False})


def check_collectors(env: gym.Env) -> None:
    """Refuse a stack in which `begin_episode` would have Minari record the wrong observation."""
    for layer in find_wrappers(env, Does.OBSERVATIONS):
        if find_wrappers(layer.env, "DataCollector"):
            raise ValueError(
                f"DataCollector is inside {type(layer).__name__}, so it cannot record the first "
                "observation of a restart. Put it outside every observation wrapper, and inside "
                "the reset wrapper"
            )
