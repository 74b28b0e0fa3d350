"""Where the next route to practise comes from: the library first, and else a search."""

import contextlib
import functools
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gym_resetting._events import Warner
from gym_resetting.backtrack.going_back import CannotRestore, SearchBackend
from gym_resetting.backtrack.routes.trajectory import State, Trajectory
from gym_resetting.backtrack.search.aliasing import aliased_observations
from gym_resetting.backtrack.search.budget import BudgetedSearch
from gym_resetting.backtrack.search.credit import LEAST_CREDIT, Credit, Need
from gym_resetting.backtrack.search.finishing import Finished, Finisher
from gym_resetting.backtrack.search.jobs import Job
from gym_resetting.backtrack.search.library import Entry, Library
from gym_resetting.backtrack.search.memory import Holding
from gym_resetting.backtrack.search.restarts import Restarts
from gym_resetting.backtrack.search.scheduler import Scheduler
from gym_resetting.backtrack.search.simulator import STEPS_OF_A_CALL
from gym_resetting.backtrack.values import hash_of
from gym_resetting.interop.inner_wrappers import InnerLayers, ResetResult
from gym_resetting.interop.wrappers import package_of
from gym_resetting.snapshots.parts import ATTRIBUTES, OPAQUE, Engine
from gym_resetting.snapshots.restorers import Level
from gym_resetting.snapshots.state import keeping

_LEVELS_COMPARED, _SEEDS_TRIED = 8, 32
_SILENCE = 20_000  # Steps without a sign of life from the copy whose turn it is at the store.
_ROUTES_CHECKED, _PASSES_OF_A_CHECK = 2, 3


class Offer(NamedTuple):
    """A route for the curriculum."""

    entry: Entry | None  # None for a way that only this copy has.
    found: Trajectory
    options: dict[str, Any] | None  # Of the resets that it serves.
    needs_memory: bool  # If so, the states that look alike have been taken out of its stops.
    restarts_are_free: bool
    is_fluent: bool  # Whether its actions are continuous, and there is a guide or a demonstration.


class RouteSource:
    """Gets the routes of a run, and restarts on them. It hides the simulator from the curriculum.

    Copies that share a store search one at a time, and each uses what another has found. But where
    levels differ, a learner needs many at once, or it learns each by heart. There every copy
    searches a level of its own, and takes another's route only if that fails.

    Attributes:
        level: The start of the latest ordinary episode, unless no search was in sight then.
        awaits_turn: Whether another copy is searching, whose route may do for this one too.
    """

    def __init__(
        self,
        library: Library,
        backend: SearchBackend,
        inner: InnerLayers,
        rng: np.random.Generator,
        seed: int | None,
        warner: Warner,
    ) -> None:
        self._library, self._simulator, self._store = library, library.simulator, library.store
        self._rng, self._backend, self._inner = rng, backend, inner
        self._restarts = Restarts(self._simulator, backend, inner, rng)
        has_demonstrations = library.has_demonstrations
        self.credit = Credit(
            self._simulator, seed, library.search_share, library.is_taught, has_demonstrations
        )
        self.aim, library.is_worth_practice = self._simulator.aim, self.credit.is_worth_practice
        self._episode: list[Any] = []  # The learner's actions from `level`, for the next search.
        scheduler = Scheduler(self._simulator, rng, library.searches, library.guide)
        self._holding = Holding(self.drop_search)
        self._budgeted = BudgetedSearch(
            scheduler, self.credit, self._holding, warns=not has_demonstrations
        )
        self._finisher = Finisher(library, backend, self.credit, rng, warner)
        self.level: State | None = None
        self._compared: State | None = None
        self._job: Job[Offer | None] | None = None
        self._options: dict[str, Any] | None = None  # Those with which the job began.
        self._pulse, self._silent_steps = b"", 0
        self.awaits_turn = False

    def __getstate__(self) -> dict[str, Any]:
        level = self.level if self.can_be_copied else None
        return {**vars(self), "_compared": None, "_job": None, "level": level}

    def take_over_from(self, other: "RouteSource") -> None:
        """Go on with this run, at the level that `other` has opened for a new one."""
        self.level, self._library.is_worth_practice = other.level, self.credit.is_worth_practice

    @property
    def can_be_copied(self) -> bool:
        """Whether a pickle of a snapshot, along with its env, would still be that env's state."""
        saved = self.level.checkpoint.saved if self.level else None
        return not any(
            part is OPAQUE
            or (isinstance(part, Engine) and not part.can_be_copied)
            or (part is ATTRIBUTES and package_of(type(holder)) == "dm_control")
            for part, holder, _ in (saved.state_dict.entries if saved else ())
        )

    @property
    def steps(self) -> int:
        return self._simulator.steps

    @property
    def restorer_name(self) -> str | None:
        """How it goes back. None before the first reset, and once no way back is exact."""
        return self._backend.restorer.name if self._backend.restorer else None

    @property
    def has_given_up(self) -> bool:
        return self._backend.has_begun and self._backend.restorer is None

    @property
    def is_stochastic(self) -> bool:
        return self._backend.is_stochastic

    # The learner's episodes.

    def earn(self, steps: int) -> None:
        self._silent_steps += steps * self.awaits_turn
        self.credit.earn(steps)

    def open_level(self, start: ResetResult) -> None:
        """Note the start of an ordinary episode, which is the level to search if it fails."""
        self.level = self._simulator.start_here(*start) if self._backend.restorer else None
        self._episode = []

    def go_on_from(self, actions: list[Any]) -> None:
        """Note an episode from `level` that a search for a score should try to improve on."""
        self._episode = actions

    @property
    def longest_episode(self) -> int:
        return self._simulator.longest_episode

    def rest(self) -> None:
        """Let go of every state. Then the env need not be watched, which saves most of the time."""
        if self.level is not None:
            self.drop_search()
            self._library.drop_states()
            self.level = self._compared = None

    @property
    def detours(self) -> int:
        return self._simulator.detours

    @property
    def can_return(self) -> bool:
        """Whether the episode under way can go on after a search. It cannot after a replay."""
        return not self._backend.uses_replay

    @property
    def may_cut_to_search(self) -> bool:
        return self.can_return or self.credit.need is Need.STUCK

    def has_lost_the_episode(self, detours_before: int) -> bool:
        if not self.can_return and self.detours > detours_before:
            return True
        return self._backend.restorer is not None and self._backend.restorer.fault is not None

    # Restarts.

    def can_afford(self, found: Trajectory, index: int) -> bool:
        """Whether there is credit for the steps that a restart at this stop takes."""
        is_free = self.can_return and not self.credit.is_capped_by_user
        return is_free or self._restarts.cost(found.stops[index][1]) <= self.credit.room

    def restart(self, found: Trajectory, index: int) -> tuple[ResetResult, int] | None:
        """Restart at a stop, and count the steps that this took. None if it cannot be restored."""
        before = self.steps
        try:
            start = self._restarts.begin_at(found.stops[index][1], found.start.info)
        except CannotRestore:
            self.distrust_states()
            return None
        return start, (self.steps - before) * self._backend.uses_replay

    def distrust_states(self) -> None:
        """Have each known route replayed before it is offered again."""
        self._library.drop_states()

    def room_for_routes(self, size: int) -> int:
        """Note the bytes that this copy's routes hold, and return those left for another."""
        self._simulator.route_bytes = self._holding.room_for_routes(size, self.credit.team)
        return self._simulator.route_bytes

    # Getting a route.

    @property
    def is_busy(self) -> bool:
        """Whether the work on the next route has paused, for a later call to go on with."""
        return self._job is not None

    @property
    def is_waiting(self) -> bool:
        """Whether a search is waiting for credit."""
        return self._budgeted.is_waiting

    @property
    def is_taught(self) -> bool:
        return self._library.is_taught

    @property
    def may_have_more(self) -> bool:
        """Whether a route may be had now."""
        return self._budgeted.has_credit or self._library.has_demonstrations

    @property
    def may_have_better(self) -> bool:
        """Whether a route to a better score may be had now, by this copy."""
        credit = self.credit
        if credit.need is Need.NONE or credit.awaits_leader:
            return False
        return self._library.has_unused or credit.as_leader(lambda: self._budgeted.has_credit)

    @property
    def needs_episode(self) -> bool:
        """Whether the next search for a score has only the learner's episodes to go on from."""
        has_more = self._budgeted.is_waiting or self._library.has_unused
        return not (has_more or self.credit.has_better_way)

    @property
    def has_prospects(self) -> bool:
        """Whether a route may be had at some time, if the learner goes on as it does."""
        has_routes = self._library.may_have_routes or self.credit.team.has_route
        return has_routes or self.credit.may_ever_search

    def drop_search(self) -> None:
        self._job, self.awaits_turn = None, False
        self._end_search()

    def _end_search(self) -> None:
        self._budgeted.drop_search()
        self._library.end_turn()
        self.credit.end_turn()

    def offer(self) -> Offer | None:
        """The next route, if one is to be had within this call. It may search the latest level."""
        simulator, room = self._simulator, self.credit.room
        if self._job is None:
            self._options = simulator.options
        elif room < max(simulator.steps_wanted, LEAST_CREDIT):
            return None
        # An error or an interrupt ends the job.
        job, self._job = self._job or self._next_offer(), None
        try:
            with simulator.for_one_call(room, self._options), contextlib.suppress(CannotRestore):
                next(job)
                self._job = job
        except StopIteration as end:
            return end.value
        finally:
            if not (self.is_busy or self._budgeted.is_waiting):
                self._holding.free_search()
        return None

    def _next_offer(self) -> Job[Offer | None]:
        if (taken := (yield from self._take())) is None:
            return None
        (entry, found), simulator = taken, self._simulator
        is_new = entry is None or entry.turns == 1
        if is_new and found.stops and not (yield from self._snapshots_hold_along(found)):
            return None
        job = simulator.to_earn(found.score, aliased_observations(simulator, found))
        if aliased := (yield from job):
            clear = [stop for stop in found.stops if hash_of(stop[1].observation) not in aliased]
            found = found._replace(stops=clear)
        self.credit.note_route()
        is_fluent = self._library.is_taught and isinstance(simulator.action_space, gym.spaces.Box)
        return Offer(entry, found, self._options, bool(aliased), self.can_return, is_fluent)

    def _snapshots_hold_along(self, found: Trajectory) -> Job[bool]:
        """In an unknown env, check them along the first routes, and say whether they hold."""
        backend, team = self._backend, self.credit.team
        restorer, most = backend.restorer, STEPS_OF_A_CALL // _PASSES_OF_A_CHECK
        if backend.stack.is_all_known or not self.can_return:
            return True
        if team.routes_checked >= _ROUTES_CHECKED:
            return True
        states, checked = found.states(), 0
        while checked < len(found.actions) and backend.restorer is restorer:
            earlier = [state for state in states if checked - most // 2 < state.steps <= checked]
            if earlier:
                state = earlier[-1]
                actions = found.actions[(checked := state.steps) :][:most]
                yield from self._simulator.room_for(_PASSES_OF_A_CHECK * len(actions))
                with keeping(self._inner.counters):
                    backend.check_along(state.checkpoint, state.mask, actions)
            checked += most if earlier else 1
        team.routes_checked += backend.restorer is restorer
        return backend.restorer is restorer

    def _take(self) -> Job[Finished]:
        """An unused route, else one for this level, else a new one, else a demonstration again."""
        library, rng, self.awaits_turn = self._library, self._rng, False
        shares = self._store is None or not self._levels_differ
        taken: Finished = yield from library.take_unused(rng, shares)
        if taken is None and not self._awaits_leader():
            start = self._present_level()
            if start is not self._compared:
                self._compared = start
                taken = yield from library.take_for(start)
            if taken is None and self._may_search(shares):
                # The last copy may have finished between the first look and the turn.
                taken = yield from library.take_unused(rng, shares)
                taken = taken or (yield from self._search(start))
                if not (shares and self._budgeted.is_waiting):
                    library.end_turn()
                if self.aim.by_score and not self._budgeted.is_waiting:
                    self.credit.end_turn()
        if taken is not None:
            self._compared = None
            self._budgeted.drop_search()
            library.end_turn()
        taken = taken or (yield from library.take_unused(rng, recent_too=True))
        return taken or (yield from library.take_again(rng))

    def _awaits_leader(self) -> bool:
        self.awaits_turn = self.credit.awaits_leader
        return self.awaits_turn

    def _present_level(self) -> State:
        """That of the latest episode, or else a new one, if the copy was at rest."""
        if self.level is None:
            with self._simulator.detour():
                level = Level(int(self._rng.integers(2**31)), self._simulator.options)
                self.level = self._simulator.start_level(level)
        return self.level

    def _may_search(self, shares: bool) -> bool:
        has_credit = self.credit.take_turn() and self._budgeted.has_credit
        return has_credit and (not shares or self._has_turn_at_the_store())

    def _has_turn_at_the_store(self) -> bool:
        """Whether this copy holds the lock, or the holder has long been silent."""
        store = self._store
        if store is None or not store.is_writable or store.take_turn():
            return True
        if (pulse := store.pulse()) != self._pulse:
            self._pulse, self._silent_steps = pulse, 0
        self.awaits_turn = self._silent_steps < _SILENCE
        return not self.awaits_turn

    @functools.cached_property
    def _levels_differ(self) -> bool:
        """Whether resets show several starts. A continuous one may differ by noise alone."""
        simulator = self._simulator
        if not simulator.features.look_discrete:
            return False
        with simulator.detour():
            # Under replay, each ordinary episode has a new seed.
            seeds = [n if self._backend.uses_replay else None for n in range(_LEVELS_COMPARED)]
            starts = (
                self._backend.restorer_in_use.reset_plainly(n, simulator.options) for n in seeds
            )
            first = hash_of(next(starts)[0])
            return any(hash_of(observation) != first for observation, _ in starts)

    def _search(self, start: State) -> Job[Finished]:
        """Search as far as the credit goes, on a level with a seed if there is a store."""
        seeds = None
        if self._store is not None and self._store.is_writable:
            drawn = self._rng.integers(2**31, size=_SEEDS_TRIED if self._levels_differ else 1)
            callers = self._library.callers_seed
            seeds = [*([] if callers is None else [callers]), *drawn.tolist()]
        result = yield from self._budgeted.find(start, seeds, self._episode)
        return result and (yield from self._finisher.finish(result))
