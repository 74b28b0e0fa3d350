"""The two ways of going back to a state: restoring a snapshot, and replaying the actions."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.interop.callers import Tap, overridden
from gym_resetting.interop.inner_wrappers import ResetResult, reset_afresh
from gym_resetting.interop.randomness import (
    global_state,
    random_actions,
    seed_globals,
    set_global_state,
)
from gym_resetting.interop.values import copied
from gym_resetting.snapshots.adapter import adapter_for
from gym_resetting.snapshots.checks import Rollout, difference_of
from gym_resetting.snapshots.kinds import has
from gym_resetting.snapshots.parts import WorldChanged
from gym_resetting.snapshots.run_state import Held, RunState
from gym_resetting.snapshots.state import Snapshot
from gym_resetting.snapshots.stepper import Stepper
from gym_resetting.snapshots.values import hash_of


class CannotRestore(Exception):
    """A saved state can no longer be restored."""


class Level(NamedTuple):
    """The arguments of a reset."""

    seed: int
    options: dict[str, Any] | None


@dataclass(slots=True, eq=False)
class Checkpoint:
    """A state, with the way to it from the start of its level."""

    before: "Checkpoint | None"
    actions: tuple[Any, ...]  # Since `before`.
    steps: int
    saved: Snapshot | None = None
    level: Level | None = None  # For a replay.
    shown: int | None = None  # A hash of the env's own observation, to check a replay by.

    def chain(self) -> list["Checkpoint"]:
        """From the level's start to here."""
        checkpoints = [self]
        while checkpoints[-1].before is not None:
            checkpoints.append(checkpoints[-1].before)
        return checkpoints[::-1]

    def last_saved(self) -> tuple["Checkpoint", list[Any]]:
        """The latest on the way to here that has a snapshot, and the actions from there."""
        checkpoint, actions = self, list[Any]()
        while checkpoint.saved is None and checkpoint.before is not None:
            checkpoint, actions = checkpoint.before, [*checkpoint.actions, *actions]
        return checkpoint, actions

    def all_actions(self) -> list[Any]:
        return [action for checkpoint in self.chain() for action in checkpoint.actions]


class SnapshotRestorer:
    """Goes back by restoring the snapshot of a checkpoint.

    Attributes:
        fault: Why a restore has failed, if one has. The env may then be in any state.
    """

    name = "snapshots"
    is_stochastic = False

    def __init__(self, stepper: Stepper, run: RunState) -> None:
        self._stepper, self._run, self._stack = stepper, run, stepper.stack
        self.fault: str | None = None
        self._pinned: list[Held] = []
        self._after_reset: Snapshot | None = None  # The latest in a detour.

    @contextlib.contextmanager
    def unrecorded(self, without: tuple[str, ...] = ()) -> Iterator[None]:
        """Steps in here reach no monitor, and leave the run's statistics as they were."""
        self._pinned = self._run.pin()
        try:
            with self._stack.off_the_record(without):
                yield
        finally:
            self._run.put_back(self._pinned)
            self._pinned = []

    @contextlib.contextmanager
    def detour(self, without: tuple[str, ...] = (), thorough: bool = True) -> Iterator[None]:
        """A block of unrecorded steps after which all is as it was, random streams included.

        If `thorough`, tables are compared whole before and after.
        """
        stack = self._stack
        self._stepper.lookaheads.renew()
        present = stack.save()
        if thorough:
            stack.shared.verify(present.state_dict)
            present = present if present.revision == stack.shared.revision else stack.save()
        try:
            with self.unrecorded(without):
                yield
            self.is_stochastic |= stack.has_drawn_since(self._after_reset or present)
        finally:
            self._after_reset = None
            if thorough:
                stack.shared.verify(present.state_dict)
            with contextlib.suppress(CannotRestore), self._refusing_other_worlds():
                stack.load(present, streams=True)

    @contextlib.contextmanager
    def _refusing_other_worlds(self) -> Iterator[None]:
        try:
            yield
        except WorldChanged as error:
            self.fault = str(error)
            raise CannotRestore from error

    def checkpoint(
        self, before: Checkpoint | None, actions: tuple[Any, ...], saved: Snapshot | None
    ) -> Checkpoint:
        return Checkpoint(before, actions, len(actions) + (before.steps if before else 0), saved)

    def enter(self, level: Level) -> ResetResult:
        """Begin a level, in a detour."""
        return self.reset_plainly(*level)

    def reset_plainly(self, seed: int | None, options: dict[str, Any] | None) -> ResetResult:
        """Reset as a user would, in a detour. What it draws does not make the env stochastic."""
        start = self._stepper.reset_with(seed, options)
        self._after_reset = None if self.is_stochastic else self._stack.save()
        return start

    def go_to(self, checkpoint: Checkpoint, streams: bool = False) -> ResetResult | None:
        """Restore a checkpoint. Returns the observation and info, if it has made them anew.

        One that was kept without a snapshot, to save memory, is reached by some steps.
        """
        checkpoint, actions = checkpoint.last_saved()
        if checkpoint.saved is None or not self._stack.still_holds(checkpoint.saved):
            raise CannotRestore
        self._run.drop_overwritten(stepped=True)
        with self._refusing_other_worlds():
            self._run.load(checkpoint.saved, streams=streams)
        self._run.put_back(self._pinned, only_small=True)
        for action in actions:
            if self._stepper.step(action)[2]:
                raise CannotRestore
        return None

    def cost(self, checkpoint: Checkpoint) -> int:
        """The simulator steps that going there takes."""
        return 0 if checkpoint.saved else len(checkpoint.last_saved()[1])


class ReplayRestorer(SnapshotRestorer):
    """Goes back by a seeded reset and the same actions. It is the plain counterpart.

    Attributes:
        misses: How many replays in a row have led somewhere else.
    """

    name = "replay"
    is_stochastic = True

    def __init__(self, stepper: Stepper, run: RunState, calls_seed: bool = False) -> None:
        super().__init__(stepper, run)
        self._calls_seed = calls_seed
        self._level: Level | None = None
        self._heard: list[int] = []
        self._at: tuple[Checkpoint, int] | None = None  # With the stepper's count of steps there.
        self.misses = 0

    def begin_level(self, seed: int) -> ResetResult:
        """The reset of an ordinary episode."""
        streams = global_state(self._stack.global_streams)
        self._level = Level(seed, self._stepper.options)
        try:
            self._sow(seed)
            return reset_afresh(self._stack.env, seed, copied(self._stepper.options))
        finally:
            set_global_state(streams)

    @contextlib.contextmanager
    def unrecorded(self, without: tuple[str, ...] = ()) -> Iterator[None]:
        """The same, and it notes each observation of the bare env, to check a replay by."""
        streams, base = global_state(self._stack.global_streams), self._stack.base
        try:
            with super().unrecorded((*without, "Autoreset")):
                tap = Tap(base.step, lambda result: hash_of(result[0]))
                self._heard = tap.results
                with overridden(base, step=tap):
                    yield
        finally:
            self._at, self._heard = None, []
            set_global_state(streams)

    @contextlib.contextmanager
    def detour(self, without: tuple[str, ...] = (), thorough: bool = True) -> Iterator[None]:
        """A block of unrecorded steps. It does not return, so the episode under way has to end."""
        with self.unrecorded(without):
            yield

    def checkpoint(
        self, before: Checkpoint | None, actions: tuple[Any, ...], saved: Snapshot | None
    ) -> Checkpoint:
        if before is None:
            return Checkpoint(None, (), 0, level=self._level)
        checkpoint = Checkpoint(before, actions, before.steps + len(actions), None, before.level)
        checkpoint.shown, self._at = self._heard[-1], (checkpoint, self._stepper.steps)
        return checkpoint

    def enter(self, level: Level) -> ResetResult:
        self._level, self._at = level, None
        return self._reset(level)

    def go_to(self, checkpoint: Checkpoint, streams: bool = False) -> ResetResult | None:
        """Replay the way to a checkpoint, and raise if that leads somewhere else."""
        if self._at == (checkpoint, self._stepper.steps):
            return None
        if checkpoint.level is None:
            raise CannotRestore
        self._run.put_back(self._pinned, only_small=True)
        self._heard.clear()
        observation, info = self._reset(checkpoint.level)
        ended = False
        for action in checkpoint.all_actions():
            mask = self._stepper.masks.now(observation, info)
            if ended := ended or not self._stepper.masks.allows_again(action, mask):
                break
            observation, _, terminated, truncated, info = self._stepper.step(action)
            ended = terminated or truncated
        if ended or (checkpoint.steps and self._heard[-1] != checkpoint.shown):
            self.misses += 1
            raise CannotRestore
        self.misses *= not checkpoint.steps
        self._at = checkpoint, self._stepper.steps
        return observation, info

    def cost(self, checkpoint: Checkpoint) -> int:
        return checkpoint.steps

    def check(
        self, count: int, rng: np.random.Generator
    ) -> tuple[list[Rollout], list[Rollout], str | None]:
        """Walk some levels, and then the same again. Returns both walks, and any disagreement."""
        seeds = rng.integers(2**31, size=count + 1).tolist()
        actions = itertools.islice(random_actions(self._stack.env.action_space, rng), count)
        with self.unrecorded():
            walks = (self._walk(seed, actions, rng) for seed in seeds)
            first = list(itertools.takewhile(lambda rollout: rollout.steps, walks))
            second = [
                self._walk(seed, (step.action for step in rollout.steps), rng)
                for seed, rollout in zip(seeds, first, strict=False)
            ]
        for once, again in zip(first, second, strict=True):
            for taken, pair in enumerate(zip(once.steps, again.steps, strict=False), 1):
                if difference := difference_of(*pair, outer_values=False):
                    return first, second, f"at step {taken} after the same seed, {difference}"
        return first, second, None

    def with_seed_method(self) -> "ReplayRestorer | None":
        """A restorer that also calls the env's `seed`, as MiniHack and Meta-World need."""
        return (
            ReplayRestorer(self._stepper, self._run, True)
            if has(self._stack.base, "seed")
            else None
        )

    def _walk(self, seed: int, actions: Iterator[Any], rng: np.random.Generator) -> Rollout:
        """Record one episode from a seeded reset."""
        masks = self._stepper.masks
        mask = masks.now(*self._reset(Level(seed, self._stepper.options)))
        rollout = Rollout(self._stack.save(with_streams=False))
        for action in actions:
            if (action := masks.nearest_allowed(action, mask, rng)) is None:
                break
            rollout.steps.append(step := self._stepper.recorded_step(action))
            if step.ended:
                break
            mask = step.mask
        return rollout

    def _reset(self, level: Level) -> ResetResult:
        self._sow(level.seed)
        return self._stepper.reset_with(*level)

    def _sow(self, seed: int) -> None:
        """Seed all that a reset's own seed does not reach."""
        seed_globals(seed, self._stack.global_streams)
        if self._calls_seed:
            adapter_for(self._stack.base).seed(self._stack.base, seed)
