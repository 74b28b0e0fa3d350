"""Our learners' checks of the wrappers that lie between them and a reset wrapper."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting.interop.values import same_values
from gym_resetting.interop.wrappers import layers
from gym_resetting.wrappers.controller import Trace
from gym_resetting.wrappers.outer_layers import PUT_IT_OUTSIDE, objection
from gym_resetting.wrappers.reset import ResetWrapper

_STEPS_AUDITED = _TELEPORTS_AUDITED = 32  # Each look may be a message to another process.
_RESETS_MISSED = 8  # A few may fall inside an outer wrapper's own `reset`.


def reset_wrappers(env: gym.Env) -> list[ResetWrapper]:
    return [layer for layer in layers(env) if isinstance(layer, ResetWrapper)]


def check_wrapper_order(env: gym.Env) -> None:
    """Refuse the wrappers that are known to spoil a reset from outside."""
    stack = layers(env)
    for depth, layer in enumerate(stack):
        resets = isinstance(layer, ResetWrapper) and layer.protocol.nominal_rate != 0
        if resets and (message := objection(stack[:depth], layer.mode)):
            raise ValueError(message)


class Audit:
    """Catches, at run time, an unknown wrapper that spoils a reset from outside."""

    def __init__(self, read_trace: Callable[[], Trace]) -> None:
        self._read_trace = read_trace
        self._steps = self._resets_seen = self._teleports = self._most_inner_steps = 0
        self._resets_before = 0
        self._inner_steps: int | None = None

    def after_reset(self) -> None:
        self._inner_steps = None

    def after_step(
        self, observation: Callable[[], Any], info: Mapping[str, Any], done: bool
    ) -> None:
        """Check that what the learner got is what the reset wrapper sent, on some of the steps."""
        self._steps += 1
        self._resets_seen += bool(info.get("was_reset"))
        if "pre_reset_info" in info and not done and self._teleports < _TELEPORTS_AUDITED:
            self._teleports += 1
            sent = self._read_trace().teleported_to
            if not same_values(observation(), sent, _same_once_cast, may_lack_keys=True):
                raise ValueError(
                    "a wrapper outside the reset wrapper changes observations, so "
                    f"info['pre_reset_obs'] does not match them. {PUT_IT_OUTSIDE}"
                )
        if self._steps <= _STEPS_AUDITED or self._steps.bit_count() == 1:
            self._compare(self._read_trace(), done)

    def _compare(self, trace: Trace, done: bool) -> None:
        """Compare the learner's counts of steps and resets with the wrapper's."""
        before, now = self._inner_steps, trace.steps
        if before is not None and not done:
            self._most_inner_steps = max(self._most_inner_steps, now - before)
        self._inner_steps = None if done or self._steps >= _STEPS_AUDITED else now
        if trace.resets and self._most_inner_steps > 1:
            raise ValueError(
                "a wrapper outside the reset wrapper repeats actions, so resets fall in the "
                "middle of a step. Put the reset wrapper outside it"
            )
        if self._steps == 1:
            self._resets_before = trace.resets - self._resets_seen
        missed = trace.resets - self._resets_before >= _RESETS_MISSED and not self._resets_seen
        if missed and trace.teleported_to is not None:
            self._resets_seen = 1  # Once is enough.
            warnings.warn(
                "a wrapper outside the reset wrapper drops its info, so the learner is learning "
                "across teleports. Pass info on, or use mode='truncate'.",
                stacklevel=2,
            )


def _same_once_cast(received: Any, sent: Any) -> bool:
    received = np.asarray(received)  # A vector env casts to the space's dtype.
    return received.dtype != object and np.array_equal(np.asarray(sent, received.dtype), received)
