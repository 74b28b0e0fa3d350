"""Choosing a way of going back for one env, and checking as the run goes that it still holds."""

import contextlib
import itertools
from collections.abc import Hashable
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting._events import LOG, warn
from gym_resetting.interop.actions import Mask
from gym_resetting.interop.inner_wrappers import ResetResult
from gym_resetting.interop.randomness import (
    ALL_STREAMS,
    Streams,
    global_state,
    random_actions,
    streams_that_differ,
)
from gym_resetting.snapshots import checks
from gym_resetting.snapshots.parts import WorldChanged
from gym_resetting.snapshots.restorers import Checkpoint, ReplayRestorer, SnapshotRestorer
from gym_resetting.snapshots.run_state import RunState
from gym_resetting.snapshots.state import HOW_TO_ADD, OR_DO_WITHOUT, Snapshot, Stack
from gym_resetting.snapshots.stepper import Stepper
from gym_resetting.snapshots.stream_pool import StreamPool
from gym_resetting.snapshots.survey import Survey, carried_over_resets
from gym_resetting.snapshots.usage import keep_usage_counts

_FIRST_STEPS, _LATER_STEPS = 24, 8  # Each is taken twice.
_SHARE, _FREE_STEPS, _LEAST_INTERVAL = 0.01, 100, 2000
_MOST_MISSES = 3


class StateBackend:
    """Goes back to the states of one env, for a protocol.

    Attributes:
        restorer: The way back. It is None before the first check, and once no way is exact.
        survey: What the check of that way has shown of the env, until a search takes it.
        reported: The count of steps that infos have told of.
    """

    def __init__(self, env: gym.Env, may_replay: bool) -> None:
        self.stack = Stack(env, by_observation=may_replay)
        self.stepper, self.run = Stepper(self.stack), RunState(self.stack)
        self.restorer: SnapshotRestorer | None = None
        self.survey: Survey | None = None
        self.has_begun = self._has_excused = False
        self._may_replay, self._streams = may_replay, StreamPool()
        self._drawn_from: Streams = frozenset()  # In the latest check, if it failed.
        self.reported = self._on_first_check = 0
        if not may_replay:
            with contextlib.suppress(AttributeError):  # `save_state` may need a reset first.
                self.stack.refuse_if_impossible()
        self.start_run()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_sample": None, "survey": None}

    def start_run(self) -> None:
        self._rng = np.random.default_rng(0)  # Its own, so that a check changes no run.
        self._sample: checks.Start | None = None
        self._learners_steps = self._later_checks = self._checked_at = 0

    def unreported_steps(self) -> int:
        steps, self.reported = self.stepper.steps - self.reported, self.stepper.steps
        return steps

    def begin(self, observation: Any, info: dict[str, Any], spares_levels: bool = True) -> None:
        """Choose the way, just after the first reset. Only snapshots leave the env as it was.

        With `spares_levels`, our resets use up nothing from an iterator that the env holds.
        """
        saved, lookaheads = self.stack.save(), self.stepper.lookaheads
        if spares_levels and lookaheads.find_in(saved.state_dict):
            saved = self.stack.save()
        start = checks.Start(saved, self.stepper.masks.now(observation, info))
        try:
            fault = self.stack.obstacle(start.saved) or self._try_snapshots(start)
            refusal = fault and self._fall_back(fault)
        finally:
            lookaheads.keep_those_of_resets()
        if refusal:
            raise ValueError(f"{refusal}. {HOW_TO_ADD}, {OR_DO_WITHOUT}")
        self.has_begun, self._on_first_check = True, self.stepper.steps

    def count(self, steps: int, observation: Any, info: dict[str, Any], ended: bool) -> None:
        """Hear of the learner's steps. When a check is due, its state is kept for that."""
        self._learners_steps += steps
        if self._learners_steps - self._checked_at < _LEAST_INTERVAL or self._sample or ended:
            return
        spent = self._on_first_check + 2 * _LATER_STEPS * (self._later_checks + 1)
        if self.uses_snapshots and spent <= max(_FREE_STEPS, _SHARE * self._learners_steps):
            self._sample = checks.Start(
                self.stack.save(), self.stepper.masks.now(observation, info)
            )

    def save(self, with_streams: bool) -> tuple[Snapshot, Hashable]:
        """A snapshot for a search, and a mark of its random streams if it has them."""
        saved = self.run.save(with_streams=with_streams)
        return saved, self._streams.share(saved) if with_streams else None

    @property
    def restorer_in_use(self) -> SnapshotRestorer:
        assert self.restorer is not None
        return self.restorer

    @property
    def uses_snapshots(self) -> bool:
        return self.restorer is not None and not self.uses_replay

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

    def trusts(self, saved: Snapshot) -> bool:
        """Whether a snapshot still holds. It does not if a table that it shares has changed."""
        return saved.revision == self.stack.shared.revision

    def check_if_due(self) -> None:
        """Run any check that is due. Call it between segments, where a failure spoils nothing."""
        if isinstance(self.restorer, ReplayRestorer) and self.restorer.misses >= _MOST_MISSES:
            self._give_up(f"replays of {self._name} have stopped leading to the same states")
        self.leave_faulty_restorer()
        if (start := self._sample) is not None:
            self._sample, self._checked_at = None, self._learners_steps
            self._later_checks += 1
            # Comparing the tables whole may take long, so that is done ever more seldom.
            self._check_again(
                start, self._actions(_LATER_STEPS), self._later_checks.bit_count() == 1
            )

    def leave_faulty_restorer(self) -> None:
        """After a restore has failed, go back by replay or not at all."""
        if (
            self.restorer is not None
            and self.restorer.fault
            and (refusal := self._fall_back(self.restorer.fault))
        ):
            self._give_up(refusal)

    def check_along(self, level: Checkpoint, mask: Mask, actions: list[Any]) -> None:
        """Check a way to success, which passes the events that random steps never reach."""
        if self.restorer is None or level.saved is None:
            return
        with self.restorer.detour(thorough=False):
            self.run.load(level.saved)
            start = checks.Start(self.stack.save(), mask)
        self._check_again(start, actions, each_twice=True)

    def _check_again(
        self,
        start: checks.Start,
        actions: list[Any],
        thorough: bool = False,
        each_twice: bool = False,
    ) -> None:
        """Check snapshots later in the run, and fall back to replay if they fail."""
        if self.uses_snapshots and self.trusts(start.saved):
            fault = self._check(start, actions, thorough, each_twice)[1]
            # A table that turns out to change explains a fault, and is saved from now on.
            if not (fault and self.trusts(start.saved)) or self._suspects_global_streams():
                return
            if refusal := self._fall_back(fault):
                self._give_up(refusal)

    def _check(
        self,
        start: checks.Start,
        actions: list[Any],
        thorough: bool,
        each_twice: bool = False,
    ) -> tuple[list[checks.Rollout], str | None]:
        """Take the actions twice from snapshots. Returns the rollouts, and any disagreement."""
        rollouts, fault, restorer = [], None, SnapshotRestorer(self.stepper, self.run)
        before = global_state()
        try:
            with restorer.detour(thorough=thorough):
                rollouts = checks.random_rollouts(self.stepper, start, actions, self._rng)
                fault = checks.disagreement(self.stepper, rollouts, self._rng, each_twice)
                if fault:
                    with contextlib.suppress(Exception):  # The fault is known, whatever follows.
                        checks.watch_tables(self.stepper, rollouts)
        except WorldChanged as error:
            fault = str(error)
        fault = restorer.fault or fault
        self._drawn_from = streams_that_differ(before, global_state()) if fault else frozenset()
        return rollouts, None if fault and self._excuses(start.saved, fault) else fault

    def _suspects_global_streams(self) -> bool:
        """After a fault: whether a stream that the env's code did not name may explain it."""
        unnamed = self._drawn_from - self.stack.global_streams
        self.stack.global_streams |= unnamed
        return bool(unnamed)

    def _try_snapshots(self, start: checks.Start) -> str | None:
        """Adopt snapshots if they pass the first check, or else return the fault."""
        unseen = start.saved.unseen()
        rollouts, fault = self._check(start, self._actions(_FIRST_STEPS * (1 + bool(unseen))), True)
        # The walk did not see the changes in what it took for a table, so it is made again.
        if not self.trusts(start.saved) or (fault and self._suspects_global_streams()):
            return self._try_snapshots(start._replace(saved=self.stack.save()))
        if fault:
            return fault
        restorer, survey, carried = SnapshotRestorer(self.stepper, self.run), Survey(rollouts), []
        if not self.stack.is_all_known:
            with SnapshotRestorer(self.stepper, self.run).detour(thorough=False):
                carried = carried_over_resets(self.stepper, self.run, start, survey, self._rng)
        self._adopt(restorer, survey, carried, rewound=self.stepper.steps)
        blind = "".join(f" It cannot see inside the {name}." for name in unseen[:3])
        LOG.info("%s goes back by snapshots.%s", self._name, blind)
        return None

    def _actions(self, count: int) -> list[Any]:
        return list(itertools.islice(random_actions(self.stack.env.action_space, self._rng), count))

    def _excuses(self, saved: Snapshot, fault: str) -> bool:
        """Whether to blame a fault on the order of a set, which no restore can repeat."""
        if saved.unseen() or not (name := saved.unordered()):
            return False
        if not self._has_excused:
            self._has_excused = True
            warn(
                f"a replay of {self._name} does not repeat exactly: {fault}. The likely cause is "
                f"the order of the set {name}, which does no harm, so restarts go on. If the env "
                f"keeps state out of sight: {HOW_TO_ADD}.",
            )
        return True

    def _fall_back(self, fault: str) -> str | None:
        """Switch to replay. If that is not exact either, it returns the reason."""
        refusal = f"{self._name} cannot be restored from a snapshot: {fault}"
        restorer: ReplayRestorer | None = ReplayRestorer(self.stepper, self.run)
        if not (self._may_replay and restorer):
            return refusal
        rewound = self.stepper.steps
        first, second, inexact = restorer.check(_FIRST_STEPS, self._rng)
        if inexact and self.stack.global_streams != ALL_STREAMS:  # Hidden code may draw from any.
            self.stack.global_streams = ALL_STREAMS
            first, second, inexact = restorer.check(_FIRST_STEPS, self._rng)
        if inexact and (restorer := restorer.with_seed_method()):
            first, second, inexact = restorer.check(_FIRST_STEPS, self._rng)
        if inexact or restorer is None:
            return f"{refusal}. Nor does a seeded reset and the same actions lead back: {inexact}"
        survey = Survey(first)
        ends = [walk[-1].steps[-1].saved.state_dict for walk in (first, second) if walk]
        self._adopt(restorer, survey, survey.among_changed(*ends) if ends else [], rewound)
        message = (
            "backtrack goes back by replay: a seeded reset and the same actions, which count as "
            f"search steps. {refusal}. To make going back free: {HOW_TO_ADD}."
        )
        warn(message)
        return None

    def _adopt(
        self, restorer: SnapshotRestorer, survey: Survey, carried: list[Any], rewound: int
    ) -> None:
        """Use this restorer. `rewound` counts our steps so far that a restore has undone."""
        self.restorer, self.run.carried = restorer, carried
        self.survey = survey if self._may_replay else None
        self.run.of_episodes |= survey.changed.keys() - set(carried)
        keep_usage_counts(self.stack, self.run, survey, rewound)

    def _give_up(self, reason: str) -> None:
        self.restorer = None
        warn(f"{reason}. Training goes on from the env's own start only. {HOW_TO_ADD}.")

    @property
    def _name(self) -> str:
        return type(self.stack.base).__name__
