"""Resetting for Gymnasium vector envs."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper

from gym_resetting.interop.inner_wrappers import StateSetter
from gym_resetting.interop.success import SuccessLike
from gym_resetting.protocols import ProtocolLike
from gym_resetting.wrappers.reset import ResetWrapper


class VectorResetWrapper(VectorWrapper):
    """Gives each copy in a `SyncVectorEnv` or `AsyncVectorEnv` its own `ResetWrapper`.

    So each copy has its own stream and clock, and every autoreset mode works as it always does.
    Wrap the vector env as soon as it is made: its copies are wrapped in place, and the workers of
    an `AsyncVectorEnv` are started afresh for that.

    `info["was_reset"]` is a bool array on every step. `info["pre_reset_obs"]` is there only when
    some copy was reset, and is valid where `info["_pre_reset_obs"]` is true.

    Examples:
        >>> envs = gym.make_vec("GridWorld-v0", 2, vectorization_mode="sync")
        >>> envs = VectorResetWrapper(envs, "sharp:1")
        >>> _ = envs.reset(seed=0)
        >>> envs.step(np.array([1, 3]))[4]["pre_reset_obs"]
        array([6051, 6049])
    """

    def __init__(
        self,
        env: VectorEnv,
        protocol: ProtocolLike,
        mode: str = "truncate",
        set_state: StateSetter | None = None,
        success: SuccessLike = None,
    ) -> None:
        if not isinstance(env, (SyncVectorEnv, AsyncVectorEnv)):
            raise ValueError(
                f"env must be a SyncVectorEnv or an AsyncVectorEnv, got {type(env).__name__}. "
                "Apply VectorResetWrapper before other vector wrappers. A natively vectorised env "
                "cannot reset one copy alone: pass vectorization_mode='sync' to gym.make_vec"
            )
        wrap = functools.partial(
            ResetWrapper, protocol=protocol, mode=mode, set_state=set_state, success=success
        )
        if isinstance(env, SyncVectorEnv):
            env.envs = [wrap(single) for single in env.envs]
        else:
            _restart_workers(env, wrap)
        super().__init__(env)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        # The vector env pops "reset_mask" from the dict that it is given.
        return self.env.reset(seed=seed, options=options and dict(options))

    def step(self, actions: Any) -> Any:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        if "final_info" in info:  # Same-step autoreset has moved the step's own keys there.
            final = info["final_info"]
            info["was_reset"] = np.logical_or(info["was_reset"], final["was_reset"])
            for key in {"from_start", "search_steps"} & final.keys() & info.keys():
                info[key] = np.where(final[f"_{key}"], final[key], info[key])
            if "pre_reset_obs" in final:
                info |= {key: final[key] for key in ("pre_reset_obs", "_pre_reset_obs")}
        return observations, rewards, terminated, truncated, info


def _make_wrapped(make: Callable[[], gym.Env], wrap: Callable[[gym.Env], gym.Env]) -> gym.Env:
    return wrap(make())


def _restart_workers(env: AsyncVectorEnv, wrap: Callable[[gym.Env], gym.Env]) -> None:
    """Start the workers of an `AsyncVectorEnv` afresh, each with its copy wrapped."""
    factories = [functools.partial(_make_wrapped, make, wrap) for make in env.env_fns]
    factories[0]().close()  # Bad arguments raise here, while the old workers still run.
    names = inspect.signature(AsyncVectorEnv).parameters.keys() - {"env_fns"}
    arguments = {name: getattr(env, name) for name in names if hasattr(env, name)}
    env.close()
    env.closed = False
    AsyncVectorEnv.__init__(env, factories, **arguments)
