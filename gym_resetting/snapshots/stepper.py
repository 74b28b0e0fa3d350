"""The steps and resets that the wrapper takes itself. Each step is counted here."""

import contextlib
import copy
import math
from typing import Any, NamedTuple

from gym_resetting.interop.actions import Mask, Masks
from gym_resetting.interop.callers import Tap, overridden
from gym_resetting.interop.inner_wrappers import ResetResult, end_game
from gym_resetting.interop.values import copied
from gym_resetting.snapshots.adapter import adapter_for
from gym_resetting.snapshots.lookahead import Lookaheads
from gym_resetting.snapshots.state import Snapshot, Stack


class OutOfSteps(Exception):
    """The stepper has reached its limit."""


class Step(NamedTuple):
    """One step of a check."""

    action: Any
    results: list[Any]  # Of each layer from the inside out, less the info.
    saved: Snapshot  # Afterwards.
    mask: Mask

    @property
    def ended(self) -> bool:
        return any(self.results[-1][2:])


class Stepper:
    """Takes the wrapper's own steps and resets, and raises `OutOfSteps` at its `limit`."""

    def __init__(self, stack: Stack) -> None:
        self.stack, self.masks = stack, Masks(stack.env)
        self.options: dict[str, Any] | None = None  # Of the caller's last reset.
        self.limit, self.lookaheads = math.inf, Lookaheads()
        self._steps = 0
        self._probes = adapter_for(stack.base).probes(stack.env)

    @property
    def steps(self) -> int:
        """The count, with steps inside our resets and those that an adapter's snapshots take."""
        return self._steps + (self._probes.steps if self._probes else 0)

    def _count_step(self) -> None:
        if self.steps + (self._probes.reserve if self._probes else 0) >= self.limit:
            raise OutOfSteps
        self._steps += 1

    def step(self, action: Any) -> Any:
        self._count_step()
        return self.stack.env.step(copied(action))

    def reset(self, seed: int | None = None) -> ResetResult:
        return self.reset_with(seed, self.options)

    def reset_with(self, seed: int | None, options: dict[str, Any] | None) -> ResetResult:
        """Reset all the way down, without using up any of the env's levels."""
        end_game(self.stack.env)
        with contextlib.ExitStack() as stack:
            stack.enter_context(self.counting_inner_steps())
            stack.enter_context(self.lookaheads.peeking())
            start = self.stack.env.reset(seed=seed, options=copied(options))
        return start

    def counting_inner_steps(self) -> contextlib.AbstractContextManager[None]:
        """A block that counts the steps inside a reset, such as a wrapper's no-ops."""
        step = self.stack.base.step

        def counted(*arguments: Any, **keywords: Any) -> Any:
            self._count_step()
            return step(*arguments, **keywords)

        return overridden(self.stack.base, step=counted)

    def recorded_step(self, action: Any) -> Step:
        """Take a step, and keep each layer's result and the state afterwards."""
        taps = [Tap(layer.step, _without_info) for layer in self.stack.layers]
        with contextlib.ExitStack() as stack:
            for layer, tap in zip(self.stack.layers, taps, strict=True):
                stack.enter_context(overridden(layer, step=tap))
            observation, *_, info = self.step(action)
        results = [tap.results[-1] if tap.results else None for tap in taps]
        mask = self.masks.now(observation, info)
        return Step(action, results, self.stack.save(with_streams=False), mask)


def _without_info(result: Any) -> Any:
    return copy.deepcopy(tuple(result[:4]))
