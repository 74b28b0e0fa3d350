"""Showing a teleport to SB3 as a time-limit truncation, which it already learns from correctly."""

import functools
import pickle
from collections.abc import Callable
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    VecCheckNan,
    VecEnv,
    VecEnvWrapper,
    VecMonitor,
    VecVideoRecorder,
)
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from gym_resetting.interop.infos import Ending, ending_of, marked
from gym_resetting.interop.success import SuccessLike
from gym_resetting.wrappers.controller import Trace
from gym_resetting.wrappers.order import Audit, check_wrapper_order

_LEAVE_OBSERVATIONS_ALONE = (VecMonitor, VecCheckNan, VecVideoRecorder)


class VecResetAsTruncation(VecEnvWrapper):
    """Makes any SB3 algorithm learn correctly from wrappers in teleport mode.

    On a teleport it sets `done`, `info["TimeLimit.truncated"]` and `info["terminal_observation"]`.
    It must lie inside every `VecEnvWrapper` that changes observations. The default mode needs none.
    """

    def __init__(self, venv: VecEnv) -> None:
        if not isinstance(venv, VecEnv):
            raise ValueError(
                f"venv must be an SB3 VecEnv, got {type(venv).__name__}; build one with "
                "make_vec_env or DummyVecEnv"
            )
        for layer in vec_layers(venv)[:-1]:
            if not isinstance(layer, (*_LEAVE_OBSERVATIONS_ALONE, VecResetAsTruncation)):
                name = type(layer).__name__
                raise ValueError(
                    f"VecResetAsTruncation must be innermost, but it was given a {name}; "
                    f"write {name}(VecResetAsTruncation(venv))"
                )
        super().__init__(venv)
        self._converter = _Converter(venv)

    def reset(self) -> VecEnvObs:
        return self._converter.reset(self.venv.reset)

    def step_wait(self) -> VecEnvStepReturn:
        return self._converter.step_wait(self.venv.step_wait)


class _Converter:
    """Does the work of `VecResetAsTruncation`, for a layer or for a patched vector env."""

    def __init__(self, venv: VecEnv) -> None:
        if isinstance(venv.unwrapped, DummyVecEnv):
            for env in venv.unwrapped.envs:
                check_wrapper_order(env)
        self._audits = [
            Audit(functools.partial(trace_of, venv, copy))
            for copy in range(venv.num_envs if venv.has_attr("_reset_trace") else 0)
        ]

    def reset(self, inner: Callable[[], VecEnvObs]) -> VecEnvObs:
        for audit in self._audits:
            audit.after_reset()
        return inner()

    def step_wait(self, inner: Callable[[], VecEnvStepReturn]) -> VecEnvStepReturn:
        """Take the inner step, and mark each teleport in it as a truncation."""
        observations, rewards, dones, infos = inner()
        dones, infos = dones.copy(), list(infos)
        for copy, audit in enumerate(self._audits):
            received = functools.partial(observation_of, observations, copy)
            audit.after_step(received, infos[copy], dones[copy])
        for copy, info in enumerate(infos):
            if "pre_reset_info" not in info:
                continue
            ending = ending_of(info)
            # To SB3 the info of a last step describes that step. HER takes rewards from it.
            info = {**info, **info["pre_reset_info"], "terminal_observation": info["pre_reset_obs"]}
            if not dones[copy]:  # Else an outer time limit has ended the episode on this step.
                dones[copy] = info["TimeLimit.truncated"] = True
                ending = Ending.SEGMENT if ending is Ending.EPISODE else ending
            infos[copy] = marked(info, ending)
        return observations, rewards, dones, infos


def trace_of(venv: VecEnv, copy: int) -> Trace:
    return venv.get_attr("_reset_trace", copy)[0]


def observation_of(observations: Any, copy: int | np.ndarray) -> Any:
    if isinstance(observations, dict):
        return {key: batch[copy] for key, batch in observations.items()}
    if isinstance(observations, tuple):
        return tuple(batch[copy] for batch in observations)
    return observations[copy]


def batched(observations: list[Any]) -> Any:
    if isinstance(observations[0], dict):
        return {key: batched([each[key] for each in observations]) for key in observations[0]}
    return np.array(observations)


def vec_layers(venv: VecEnv) -> list[VecEnv]:
    """The wrappers from the outside in, and then the vector env itself."""
    layers = [venv]
    while isinstance(layers[-1], VecEnvWrapper):
        layers.append(layers[-1].venv)
    return layers


def with_resets_as_truncations(venv: VecEnv) -> VecEnv:
    """Have the vector env at the bottom of this stack do the work of `VecResetAsTruncation`."""
    if any("_converter" in vars(layer) for layer in vec_layers(venv)):
        return venv
    # Not as a layer: SB3 compares the training and evaluation stacks, and walks them in step.
    converter = _Converter(inner := venv.unwrapped)
    vars(inner).update(
        _converter=converter,
        reset=functools.partial(converter.reset, inner.reset),
        step_wait=functools.partial(converter.step_wait, inner.step_wait),
    )
    return venv


def resume_schedules(venv: VecEnv, steps: int) -> None:
    """Tell the reset wrappers how far a resumed run has come."""
    if steps and venv.has_attr("resume_from"):
        venv.env_method("resume_from", steps // venv.num_envs)


def success_rule_of(venv: VecEnv) -> SuccessLike:
    """The `success` that the reset wrapper of the first copy was given."""
    if not venv.has_attr("_pickled_success_rule"):
        return None
    if isinstance(venv.unwrapped, DummyVecEnv):
        return venv.get_attr("success_rule", 0)[0]
    return pickle.loads(venv.env_method("_pickled_success_rule", indices=0)[0])
