"""Showing a teleport to SB3 as a time-limit truncation, which it already learns from correctly."""

import functools
import warnings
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

from gym_resetting.wrappers.controller import EpisodeState
from gym_resetting.wrappers.info import is_logged, marked
from gym_resetting.wrappers.order import Audit, check_wrapper_order

_LEAVE_OBSERVATIONS_ALONE = (VecMonitor, VecCheckNan, VecVideoRecorder)


class VecResetAsTruncation(VecEnvWrapper):
    """Makes any SB3 algorithm learn from the true successor, and never across a reset.

    On a teleport it sets `done`, `info["TimeLimit.truncated"]` and `info["terminal_observation"]`.
    It must lie inside every `VecEnvWrapper` that changes observations, and outside `VecMonitor`.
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
        self._episodes = _EpisodeJoiner()
        if self._audits:
            venv.env_method("_expect_teleports")

    def reset(self, inner: Callable[[], VecEnvObs]) -> VecEnvObs:
        self._episodes.unfinished.clear()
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
            teleported = "pre_reset_obs" in info
            only_reset = teleported and not dones[copy]
            if teleported:  # Even if an outer time limit has ended the episode on this step.
                # To SB3 the info of a last step describes that step. HER takes rewards from it.
                info.update(info.get("pre_reset_info", {}))
                info["terminal_observation"] = info["pre_reset_obs"]
            if only_reset:
                dones[copy] = info["TimeLimit.truncated"] = True
            if dones[copy]:
                join = functools.partial(self._episodes.join, copy, only_reset)
                infos[copy] = marked(
                    info, is_logged=is_logged(info), only_reset=only_reset, join=join
                )
        return observations, rewards, dones, infos


def trace_of(venv: VecEnv, copy: int) -> EpisodeState:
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


class _EpisodeJoiner:
    """Adds up the segments that an outer `VecMonitor` takes for episodes."""

    def __init__(self) -> None:
        self.unfinished: dict[int, tuple[float, int]] = {}
        self._warned = False

    def join(self, copy: int, only_reset: bool, record: dict[str, Any]) -> dict[str, Any] | None:
        """The record of the whole episode, or None if this segment does not end it."""
        reward, length = self.unfinished.pop(copy, (0.0, 0))
        record = {**record, "r": record["r"] + reward, "l": record["l"] + length}
        if not only_reset:
            return record
        self.unfinished[copy] = (record["r"], record["l"])
        if not self._warned:
            self._warned = True
            warnings.warn(
                "VecMonitor is outside VecResetAsTruncation. SB3's log shows whole episodes, but "
                "the monitor's own count and file take each reset for an ending. Put VecMonitor "
                "directly around the DummyVecEnv or SubprocVecEnv.",
                stacklevel=2,
            )
        return None


def vec_layers(venv: VecEnv) -> list[VecEnv]:
    """The wrappers from the outside in, and then the vector env itself."""
    layers = [venv]
    while isinstance(layers[-1], VecEnvWrapper):
        layers.append(layers[-1].venv)
    return layers


def with_resets_as_truncations(venv: VecEnv) -> VecEnv:
    """Do the work of `VecResetAsTruncation` in this stack, inside all that changes observations."""
    layers = vec_layers(venv)
    if any("_converter" in vars(layer) for layer in layers):
        return venv
    altering = [
        layer
        for layer in layers
        if isinstance(layer, VecEnvWrapper) and not isinstance(layer, _LEAVE_OBSERVATIONS_ALONE)
    ]
    if not altering:
        return VecResetAsTruncation(venv)
    # Not as a layer: SB3 walks the training and test stacks in step, and they would differ.
    inner = altering[-1].venv
    converter = _Converter(inner)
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
