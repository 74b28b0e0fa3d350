"""The steps that a wrapper takes itself, and restoring the env after them."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.interop.actions import Masks
from gym_resetting.interop.callers import Tap
from gym_resetting.interop.inner_wrappers import ResetResult, end_game
from gym_resetting.interop.values import copied
from gym_resetting.interop.wrappers import Does, comes_from, find_wrappers, repeats_of
from gym_resetting.snapshots import atari
from gym_resetting.snapshots.big_data import tables_in
from gym_resetting.snapshots.parts import WorldChanged
from gym_resetting.snapshots.run_state import Held, RunState
from gym_resetting.snapshots.state import Snapshot, Stack


class OutOfSteps(Exception):
    """The stepper has reached its limit."""


class Level(NamedTuple):
    """The arguments of a reset."""

    seed: int
    options: dict[str, Any] | None


class Stepper:
    """Takes and counts the wrapper's own steps, and raises `OutOfSteps` at its `limit`."""

    def __init__(self, stack: Stack) -> None:
        self.stack, self.masks, self.limit = stack, Masks(stack.env), math.inf
        self.options: dict[str, Any] | None = None  # Of the caller's last reset.
        self._steps = self._frames_in_a_step = self._frames_before = self._reserve = 0
        if comes_from(type(base := stack.base), "ale_py"):  # Its snapshots play frames.
            repeats = (repeats_of(layer) or 1 for layer in find_wrappers(stack.env, Does.REPEATS))
            self._frames_in_a_step = int(np.min(base._frameskip)) * math.prod(repeats)
            self._frames_before = atari.FRAMES_PLAYED.get(base, 0)
            self._reserve = math.ceil(atari.most_frames(base) / self._frames_in_a_step)

    @property
    def steps(self) -> int:
        """The count, with the steps inside our resets and Atari's snapshots."""
        if not self._frames_in_a_step:
            return self._steps
        frames = max(atari.FRAMES_PLAYED.get(self.stack.base, 0) - self._frames_before, 0)
        return self._steps + math.ceil(frames / self._frames_in_a_step)

    def _count_step(self) -> None:
        if self.steps + self._reserve >= self.limit:
            raise OutOfSteps
        self._steps += 1

    def step(self, action: Any) -> Any:
        self._count_step()
        return self.stack.env.step(copied(action))

    def reset(self, seed: int | None = None) -> ResetResult:
        return self.reset_with(seed, self.options)

    def reset_with(self, seed: int | None, options: dict[str, Any] | None) -> ResetResult:
        """Reset all the way down."""
        end_game(self.stack.env)
        with self.counting_inner_steps():
            return self.stack.env.reset(seed=seed, options=copied(options))

    def counting_inner_steps(self) -> Tap:
        """A block that counts the steps inside a reset, such as a wrapper's no-ops."""
        return Tap(self.stack.base, len, before=self._count_step)


class Restorer:
    """Lets a wrapper step the env, and leave no trace of that in the run.

    Attributes:
        fault: Why a restore has failed, if one has. The env may then be in any state.
    """

    def __init__(self, stepper: Stepper, run: RunState) -> None:
        self._stepper, self._run, self._stack = stepper, run, stepper.stack
        self.fault: str | None = None
        self._pinned: list[Held] = []

    @contextlib.contextmanager
    def unrecorded(self, without: tuple[str, ...] = ()) -> Iterator[None]:
        """Steps in here reach no monitor, and leave the run's statistics as they were."""
        self._pinned = self._run.hold(self._run.carried, with_contents=True)
        try:
            with self._stack.bypass_monitors(without):
                yield
        finally:
            self._run.put_back(self._pinned)
            self._pinned = []

    @contextlib.contextmanager
    def detour(self, without: tuple[str, ...] = (), thorough: bool = True) -> Iterator[Any]:
        """A block of unrecorded steps after which all is as it was, random streams included.

        It gives the snapshot that it returns to. If `thorough`, tables are compared whole.
        """
        stack = self._stack
        present: Snapshot = stack.save()
        if thorough and (tables := tables_in(present.state_dict)):
            stack.shared.verify(tables)
            present = stack.save() if any(table.changed for table in tables) else present
        try:
            with self.unrecorded(without):
                yield present
        finally:
            stack.shared.verify(tables_in(present.state_dict) if thorough else [])
            try:
                stack.load(present, streams=True)
            except WorldChanged as error:
                self.fault = str(error)
