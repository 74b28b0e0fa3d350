"""The two ways of going back to a state: restoring a snapshot, and replaying the actions."""

import contextlib
import itertools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting._events import warn
from gym_resetting.backtrack.values import bytes_in, hash_of
from gym_resetting.interop.actions import Mask
from gym_resetting.interop.callers import Tap
from gym_resetting.interop.inner_wrappers import ResetResult, reset_afresh
from gym_resetting.interop.randomness import (
    global_state,
    random_actions,
    seed_globals,
    set_global_state,
)
from gym_resetting.interop.values import copied
from gym_resetting.interop.wrappers import comes_from
from gym_resetting.snapshots.backend import FIRST_STEPS, StateBackend
from gym_resetting.snapshots.big_data import FOR_A_SEARCH, in_doubt
from gym_resetting.snapshots.checks import (
    Rollout,
    StateToCheck,
    Survey,
    difference_of,
    recorded_step,
)
from gym_resetting.snapshots.parts import WorldChanged
from gym_resetting.snapshots.restorers import Level, Restorer, Stepper
from gym_resetting.snapshots.run_state import RunState
from gym_resetting.snapshots.state import HOW_TO_ADD, Snapshot
from gym_resetting.snapshots.state_dict import Path

_MOST_MISSES = 3


class CannotRestore(Exception):
    """A saved state can no longer be restored."""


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


class SnapshotRestorer(Restorer):
    """Goes back by restoring the snapshot of a checkpoint."""

    name = "snapshots"
    is_stochastic = False
    _after_reset: Snapshot | None = None  # The latest in a detour.

    @contextlib.contextmanager
    def detour(self, without: tuple[str, ...] = (), thorough: bool = True) -> Iterator[Any]:
        """The same, and it notes whether the steps draw random numbers."""
        self._after_reset = None
        with super().detour(without, thorough) as present:
            yield
            self.is_stochastic |= self._stack.has_drawn_since(self._after_reset or present)
        self._after_reset = None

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
        if checkpoint.saved is None or in_doubt(checkpoint.saved.state_dict):
            raise CannotRestore
        self._run.drop_overwritten(stepped=True)
        try:
            self._run.load(checkpoint.saved, streams=streams)
        except WorldChanged as error:
            self.fault = str(error)
            raise CannotRestore from error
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
            self._seed_global_rngs(seed)
            return reset_afresh(self._stack.env, seed, copied(self._stepper.options))
        finally:
            set_global_state(streams)

    @contextlib.contextmanager
    def unrecorded(self, without: tuple[str, ...] = ()) -> Iterator[None]:
        """The same, and it notes each observation of the bare env, to check a replay by."""
        streams, base = global_state(self._stack.global_streams), self._stack.base
        try:
            with (
                super().unrecorded((*without, "Autoreset")),
                Tap(base, lambda result: hash_of(result[0])) as tap,
            ):
                self._heard = tap.results
                yield
        finally:
            self._at, self._heard = None, []
            set_global_state(streams)

    @contextlib.contextmanager
    def detour(self, without: tuple[str, ...] = (), thorough: bool = True) -> Iterator[Any]:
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

    def check(self, rng: np.random.Generator) -> tuple[list[Rollout], list[Rollout], str | None]:
        """Walk some levels, and then the same again. Returns both walks, and any disagreement."""
        seeds = rng.integers(2**31, size=FIRST_STEPS + 1).tolist()
        actions = itertools.islice(random_actions(self._stack.env.action_space, rng), FIRST_STEPS)
        try:
            with self._stack.watching_streams() as new_streams, self.unrecorded():
                first: list[Rollout] = []
                while (rollout := self._walk(seeds[len(first)], actions, rng)).steps:
                    first.append(rollout)
                second = [
                    self._walk(seed, (step.action for step in rollout.steps), rng)
                    for seed, rollout in zip(seeds, first, strict=False)
                ]
        except StopIteration:
            return [], [], "the env has run out of levels"
        if new_streams:  # They are seeded from now on.
            return self.check(rng)
        for once, again in zip(first, second, strict=True):
            for taken, pair in enumerate(zip(once.steps, again.steps, strict=False), 1):
                if difference := difference_of(*pair, outer_values=False):
                    return first, second, f"at step {taken} after the same seed, {difference}"
        return first, second, None

    def _walk(self, seed: int, actions: Iterator[Any], rng: np.random.Generator) -> Rollout:
        """Record one episode from a seeded reset."""
        masks = self._stepper.masks
        mask = masks.now(*self._reset(Level(seed, self._stepper.options)))
        rollout = Rollout(self._stack.save(with_streams=False))
        for action in actions:
            if (action := masks.nearest_allowed(action, mask, rng)) is None:
                break
            rollout.steps.append(step := recorded_step(self._stepper, action))
            if step.ended:
                break
            mask = step.mask
        return rollout

    def _reset(self, level: Level) -> ResetResult:
        self._seed_global_rngs(level.seed)
        return self._stepper.reset_with(*level)

    def _seed_global_rngs(self, seed: int) -> None:
        """Seed all that a reset's own seed does not reach."""
        seed_globals(seed, self._stack.global_streams)
        if self._calls_seed:
            # NetHack has one stream for the game, and one for its display.
            self._stack.base.seed(*[seed] * (1 + comes_from(type(self._stack.base), "nle.")))


class SearchBackend(StateBackend):
    """Goes back by snapshots if they pass their checks, and else by replay.

    Attributes:
        restorer: The way back. It is None before the first check, and once no way is exact.
        survey: What the check of that way has shown of the env, until a search takes it.
    """

    needs_snapshots = False

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.stack.allowance = FOR_A_SEARCH  # Routes are replayed before use, which checks more.
        self.restorer: SnapshotRestorer | None = None
        self.survey: Survey | None = None
        self._streams: dict[int, tuple[int, Any]] = {}  # The latest state of each, with its mark.

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "survey": None}

    @property
    def restorer_in_use(self) -> SnapshotRestorer:
        assert self.restorer is not None
        return self.restorer

    @property
    def uses_replay(self) -> bool:
        return isinstance(self.restorer, ReplayRestorer)

    @property
    def is_stochastic(self) -> bool:
        """Whether steps have been seen to draw random numbers. Under replay they may."""
        return self.restorer is not None and self.restorer.is_stochastic

    def begin_level(self, seed: int) -> ResetResult:
        assert isinstance(self.restorer, ReplayRestorer)
        return self.restorer.begin_level(seed)

    def save(self, with_streams: bool) -> tuple[Snapshot, Hashable]:
        """A snapshot for a search, and a mark that is equal for equal random streams."""
        saved = self.run.save(with_streams=with_streams)
        if not with_streams:
            return saved, None
        # The states of streams are large and seldom all new, so snapshots share equal ones.
        streams = saved.state_dict.streams
        states = [*(state for *_, state in streams), *(saved.globals or ())]
        for at, mark in enumerate(marks := tuple(map(_mark, states))):
            if at not in self._streams or self._streams[at][0] != mark:
                self._streams[at] = mark, states[at]
                saved.state_dict.size += bytes_in(states[at])
            states[at] = self._streams[at][1]
        streams[:] = ((*entry[:2], state) for entry, state in zip(streams, states, strict=False))
        saved.globals = saved.globals and tuple(states[len(streams) :])
        return saved, marks

    def check_if_due(self) -> None:
        if isinstance(self.restorer, ReplayRestorer) and self.restorer.misses >= _MOST_MISSES:
            self.restorer = None
            self._give_up(f"replays of {self.name} have stopped leading to the same states")
        self.leave_faulty_restorer()
        super().check_if_due()

    def leave_faulty_restorer(self) -> None:
        """After a restore has failed, go back by replay or not at all."""
        fault = self.restorer.fault if self.restorer else None
        if fault and (refusal := self._fall_back(fault)):
            self._give_up(refusal)

    def check_along(self, level: Checkpoint, mask: Mask, actions: list[Any]) -> None:
        """Check a way to success, which passes the events that random steps never reach."""
        if self.restorer is None or level.saved is None:
            return
        with self.restorer.detour(thorough=False):
            self.run.load(level.saved)
            start = StateToCheck(self.stack.save(), mask)
        self._check_again(start, actions, thorough=False, each_twice=True)

    def _adopt(self, survey: Survey, carried: list[Path]) -> None:
        super()._adopt(survey, carried)
        self.survey, self.restorer = (
            survey,
            self.restorer or SnapshotRestorer(self.stepper, self.run),
        )

    def _fall_back(self, fault: str) -> str | None:
        """Switch to replay. If that is not exact either, it returns the reason."""
        refusal, self.restorer = super()._fall_back(fault), None
        # MiniHack and Meta-World ignore the seed of a reset, and take one by the old Gym's method.
        for calls_seed in (False, True)[: 1 + hasattr(type(self.stack.base), "seed")]:
            restorer = ReplayRestorer(self.stepper, self.run, calls_seed)
            first, second, inexact = restorer.check(self._rng)
            if not inexact:
                break
        else:
            return f"{refusal}. Nor does a seeded reset and the same actions lead back: {inexact}"
        survey, self.restorer = Survey(first), restorer
        ends = [walk[-1].steps[-1].saved for walk in (first, second) if walk]
        self._adopt(survey, survey.among_changed(*ends) if ends else [])
        warn(
            "backtrack goes back by replay: a seeded reset and the same actions, which count as "
            f"search steps. {refusal}. To make going back free: {HOW_TO_ADD}."
        )
        return None


def _mark(state: Any) -> int:
    try:
        return hash(state) if isinstance(state, tuple) else hash_of(state)
    except TypeError:  # It holds an array.
        return hash_of(state)
