"""Showing a teleport to SB3 as a time-limit truncation, which it already learns from correctly."""

import warnings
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

from gym_resetting.wrappers.stack import check_unaltered, check_wrapper_order

_LEAVE_OBSERVATIONS_ALONE = (VecMonitor, VecCheckNan, VecVideoRecorder)
_TELEPORTS_CHECKED = 32  # Each check is a message to a worker, so only the first few are made.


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
        if isinstance(venv.unwrapped, DummyVecEnv):
            for env in venv.unwrapped.envs:
                check_wrapper_order(env)
        super().__init__(venv)
        self._checks_left = _TELEPORTS_CHECKED
        self._episodes = _EpisodeJoiner()

    def reset(self) -> VecEnvObs:
        self._episodes.unfinished.clear()
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        dones, infos = dones.copy(), list(infos)
        for copy, info in enumerate(infos):
            teleported = "pre_reset_obs" in info
            only_reset = teleported and not dones[copy]
            if only_reset:
                self._check_observation(observations, copy)
                dones[copy] = info["TimeLimit.truncated"] = True
                info.pop("is_success", None)  # SB3 would count the reset as a failed episode.
            if teleported:  # Even if an outer time limit has ended the episode on this step.
                info["terminal_observation"] = info["pre_reset_obs"]
            if dones[copy]:
                infos[copy] = SegmentInfo(info).tracked(self._episodes, copy, only_reset)
        return observations, rewards, dones, infos

    def _check_observation(self, observations: Any, copy: int) -> None:
        if self._checks_left:
            self._checks_left -= 1
            if isinstance(observations, dict):
                received: Any = {key: batch[copy] for key, batch in observations.items()}
            elif isinstance(observations, tuple):
                received = tuple(batch[copy] for batch in observations)
            else:
                received = observations[copy]
            if self.venv.has_attr("_teleported_to"):
                check_unaltered(self.venv.get_attr("_teleported_to", copy)[0], received)


class _EpisodeJoiner:
    """Adds up the segments that an outer `VecMonitor` takes for episodes."""

    def __init__(self) -> None:
        self.unfinished: dict[int, tuple[float, int]] = {}
        self._warned = False

    def join(self, copy: int, record: dict[str, Any], only_reset: bool) -> dict[str, Any] | None:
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


class SegmentInfo(dict[str, Any]):
    """The info of a step with `done` set, which knows whether that is only a reset.

    An outer `VecMonitor` cannot know. It copies the info and writes "episode" into the copy, and
    that write is the only place where its record can be corrected.
    """

    only_reset = False
    _joiner: _EpisodeJoiner | None = None
    _copy = 0

    def tracked(self, joiner: _EpisodeJoiner | None, copy: int, only_reset: bool) -> "SegmentInfo":
        self._joiner, self._copy, self.only_reset = joiner, copy, only_reset
        return self

    def copy(self) -> "SegmentInfo":
        return SegmentInfo(self).tracked(self._joiner, self._copy, self.only_reset)

    def __setitem__(self, key: str, value: Any) -> None:
        if key == "episode" and self._joiner is not None:
            value = self._joiner.join(self._copy, value, self.only_reset)
            if value is None:
                return
        super().__setitem__(key, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)  # Deep copies and pickles are plain.


def vec_layers(venv: VecEnv) -> list[VecEnv]:
    """The wrappers from the outside in, and then the vector env itself."""
    layers = [venv]
    while isinstance(layers[-1], VecEnvWrapper):
        layers.append(layers[-1].venv)
    return layers


def with_resets_as_truncations(venv: VecEnv) -> VecEnv:
    """Put a `VecResetAsTruncation` into the stack, inside all that changes observations."""
    layers = vec_layers(venv)
    if any(isinstance(layer, VecResetAsTruncation) for layer in layers):
        return venv
    altering = [
        layer
        for layer in layers
        if isinstance(layer, VecEnvWrapper) and not isinstance(layer, _LEAVE_OBSERVATIONS_ALONE)
    ]
    if not altering:
        return VecResetAsTruncation(venv)
    altering[-1].venv = VecResetAsTruncation(altering[-1].venv)
    return venv


def ends_episode(done: bool | np.bool_, info: dict[str, Any]) -> bool:
    """Whether `done` is a real ending, and not a reset in either mode."""
    truncated_by_reset = info.get("was_reset") and "pre_reset_obs" not in info
    return bool(done) and not (getattr(info, "only_reset", False) or truncated_by_reset)
