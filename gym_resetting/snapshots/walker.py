"""The steps and resets that the wrapper takes itself. Each step is counted here."""

import contextlib
import copy
import math
from typing import Any, NamedTuple

from gym_resetting.snapshots.state import Snapshot, Stack
from gym_resetting.spaces.action_masks import Mask, Masks
from gym_resetting.spaces.values import copied
from gym_resetting.stack.inner_wrappers import Start, end_game
from gym_resetting.stack.patching import Tap, overridden


class OutOfSteps(Exception):
    """The walker has reached its limit."""


class Step(NamedTuple):
    action: Any
    results: list[Any]  # Of each layer from the inside out, less the info.
    saved: Snapshot  # Afterwards.
    mask: Mask

    @property
    def ended(self) -> bool:
        return any(self.results[-1][2:])


class Walker:
    def __init__(self, stack: Stack) -> None:
        self.stack, self.masks = stack, Masks(stack.env)
        self.options: dict[str, Any] | None = None  # Of the caller's last reset.
        self.steps, self.limit = 0, math.inf

    def step(self, action: Any) -> Any:
        if self.steps >= self.limit:
            raise OutOfSteps
        self.steps += 1
        return self.stack.env.step(copied(action))

    def reset(self, seed: int | None = None) -> Start:
        return self.reset_with(seed, self.options)

    def reset_with(self, seed: int | None, options: dict[str, Any] | None) -> Start:
        end_game(self.stack.env)
        return self.stack.env.reset(seed=seed, options=copied(options))

    def recorded_step(self, action: Any) -> Step:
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
