"""Where the next route to practise comes from: the library first, and else a search."""

import functools
import math
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gym_resetting._events import Warner
from gym_resetting.routes.route import Route
from gym_resetting.routes.trajectory import State, Trajectory
from gym_resetting.search.aliasing import aliased_observations
from gym_resetting.search.budget import BudgetedSearch, Result
from gym_resetting.search.diagnosis import DOES_NOT_REPEAT, SEEMS_A_WAY, doubt_about
from gym_resetting.search.library import Entry, Library
from gym_resetting.search.replaying import NoSuccess, follow
from gym_resetting.search.restarts import Restarts
from gym_resetting.search.scheduler import Scheduler
from gym_resetting.search.shortening.effort import Effort
from gym_resetting.search.shortening.shorten import shortened
from gym_resetting.search.verifying import fault_of
from gym_resetting.snapshots.backend import StateBackend
from gym_resetting.snapshots.restorers import CannotRestore
from gym_resetting.spaces.values import hash_of
from gym_resetting.stack.inner_wrappers import InnerLayers, Start

_CREDIT_BESIDE_DEMONSTRATIONS = 0.25  # They were likely given because a search fails.
_LEVELS_COMPARED, _SEEDS_TRIED = 8, 32
_SILENCE = 20_000  # Steps without a sign of life from the copy whose turn it is to search.
_STEPS_TO_FIT = 20_000  # That may go into fitting a way into the time limit, for the store.


class Offer(NamedTuple):
    """A route for the curriculum."""

    entry: Entry | None  # None for a way that only this copy has.
    found: Trajectory
    needs_memory: bool  # If so, the states that look alike have been taken out of its stops.
    suits_drills: bool  # Whether one action can make a difference, and a restart costs no steps.
    is_fluent: bool  # Whether its actions are continuous, and there is a guide or a demonstration.


class RouteSource:
    """Gets the routes of a run, and restarts on them. It hides the simulator from the curriculum.

    Copies that share a store search one at a time, and each uses what another has found. But where
    levels differ, a learner needs many at once, or it learns each by heart. There every copy
    searches a level of its own, and takes another's route only if that fails.

    Attributes:
        awaits_turn: Whether another copy is searching, whose route will do for this one too.
    """

    def __init__(
        self,
        library: Library,
        backend: StateBackend,
        inner: InnerLayers,
        rng: np.random.Generator,
        warner: Warner,
    ) -> None:
        self._library, self._simulator, self._store = library, library.simulator, library.store
        self._rng, self._warner = rng, warner
        self._backend, self._inner = backend, inner
        self._restarts = Restarts(self._simulator, backend, inner, rng)
        scheduler = Scheduler(self._simulator, rng, library.searches, library.guide)
        self._budgeted = BudgetedSearch(scheduler, warns=not library.has_demonstrations)
        self.level: State | None = None  # The start of the latest ordinary episode.
        self._compared: State | None = None
        self._pulse, self._silent_steps = b"", 0
        self.awaits_turn = False

    def __getstate__(self) -> dict[str, Any]:
        return {
            **vars(self),
            "_compared": None,
            "level": self.level if self.can_be_copied else None,
        }

    @property
    def can_be_copied(self) -> bool:
        saved = self.level.checkpoint.saved if self.level else None
        return saved is None or saved.can_be_copied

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

    def open_level(self, start: Start) -> None:
        """Note the start of an ordinary episode, which is the level to search if it fails."""
        self.level = self._simulator.start_here(*start) if self._backend.restorer else None

    @property
    def detours(self) -> int:
        return self._simulator.detours

    def has_lost_the_episode(self, detours_before: int) -> bool:
        """Whether the env could not return to the episode under way, as after a replay."""
        if self._backend.uses_replay and self.detours > detours_before:
            return True
        return self._backend.restorer is not None and self._backend.restorer.fault is not None

    def restart(self, found: Trajectory, index: int) -> tuple[Start, int] | None:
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

    def check_along(self, found: Trajectory) -> None:
        """In an unknown env, check that snapshots hold along a way to success."""
        if not self._backend.stack.is_all_known:
            with self._inner.on_a_detour():
                self._backend.check_along(found.start.checkpoint, found.start.mask, found.actions)

    @functools.cached_property
    def _levels_differ(self) -> bool:
        """Whether resets show several starts. A continuous one may differ by noise alone."""
        simulator = self._simulator
        if self._store is None or not simulator.features.look_discrete:
            return False
        with simulator.detour():
            # Under replay, each ordinary episode has a new seed.
            seeds = [n if self._backend.uses_replay else None for n in range(_LEVELS_COMPARED)]
            starts = (
                self._backend.restorer_in_use.reset_plainly(n, simulator.options) for n in seeds
            )
            return len({hash_of(observation) for observation, _ in starts}) > 1

    def earn(self, steps: int) -> None:
        self._silent_steps += steps * self.awaits_turn
        share = _CREDIT_BESIDE_DEMONSTRATIONS if self._library.has_demonstrations else 1
        self._budgeted.earn(steps * share)

    @property
    def may_have_more(self) -> bool:
        return self._budgeted.has_credit or self._library.has_demonstrations

    def drop_search(self) -> None:
        self._budgeted.drop_search()
        self._library.end_turn()
        self.awaits_turn = False

    def offer(self) -> Offer | None:
        """The next route, if one is to be had now. It may search the latest level."""
        if self.level is None or (taken := self._take(self.level)) is None:
            return None
        (entry, found), simulator = taken, self._simulator
        if aliased := aliased_observations(simulator, found):
            clear = [stop for stop in found.stops if hash_of(stop[1].observation) not in aliased]
            found = found._replace(stops=clear)
        is_discrete = simulator.features.are_discrete or simulator.features.look_discrete
        is_fluent = self._library.is_taught and isinstance(simulator.action_space, gym.spaces.Box)
        return Offer(
            entry, found, bool(aliased), is_discrete and simulator.uses_snapshots, is_fluent
        )

    def _take(self, start: State) -> tuple[Entry | None, Trajectory] | None:
        """An unused route, else one for this level, else a new one, else a demonstration again."""
        library, rng, self.awaits_turn = self._library, self._rng, False
        shares = not self._levels_differ
        taken: tuple[Entry | None, Trajectory] | None = library.take_unused(rng, shares)
        if taken is None and start is not self._compared:
            self._compared, taken = start, library.take_for(start)
        if taken is not None:
            self._compared = None
            self.drop_search()
        elif self._budgeted.has_credit and (not shares or self._has_turn()):
            try:
                # The last copy may have finished between the first look and the turn.
                taken = library.take_unused(rng, shares) or self._search(start)
            finally:
                if not (shares and self._budgeted.is_waiting):
                    library.end_turn()
        return taken or library.take_unused(rng, recent_too=True) or library.take_again(rng)

    def _has_turn(self) -> bool:
        """Whether this copy may search: it holds the lock, or the holder has long been silent."""
        store = self._store
        if store is None or not store.is_writable or store.take_turn():
            return True
        if (pulse := store.pulse()) != self._pulse:
            self._pulse, self._silent_steps = pulse, 0
        self.awaits_turn = self._silent_steps < _SILENCE
        return not self.awaits_turn

    def _search(self, start: State) -> tuple[Entry | None, Trajectory] | None:
        """Search as far as the credit goes, and shorten and store what is found."""
        if (result := self._budgeted.find(start, self._seeds_to_try())) is None:
            return None
        simulator, found = self._simulator, result.found
        if simulator.watch.is_in_doubt:
            self._warner.once(doubt_about(f"backtrack {SEEMS_A_WAY}", simulator.watch), "guess")
        if not (result.is_exact or self._is_worth_shortening(result)):
            return None, found
        actions = self._shortened(result)
        if result.level is not None:
            route = Route(result.level.seed, actions, result.level.options)
            if self._can_be_stored(route):
                return self._library.add(route)
        found = self._along(result, actions)
        # In a stochastic env, another search may find a way that needs less luck.
        return (None, found) if self._backend.is_stochastic else self._library.remember(found)

    def _seeds_to_try(self) -> list[int] | None:
        """Seeds that may lead to the present level, which needs one if it is to be stored."""
        if self._store is None or not self._store.is_writable:
            return None
        drawn = self._rng.integers(2**31, size=_SEEDS_TRIED if self._levels_differ else 1).tolist()
        callers = self._library.callers_seed
        return drawn if callers is None else [callers, *drawn]

    def _along(self, result: Result, actions: list[Any]) -> Trajectory:
        """The states along these actions, or the way as it was found if they do not replay."""
        simulator, found = self._simulator, result.found
        try:
            with simulator.detour(result.is_exact):
                simulator.restore(found.start)
                return follow(simulator, found.start, actions)
        except (NoSuccess, CannotRestore):
            return found

    def _is_worth_shortening(self, result: Result) -> bool:
        """Whether to shorten this route.

        In a stochastic env that would only select for luck. Without a graph it is expensive, and
        a gridworld's routes are short already.
        """
        is_gridworld = self._simulator.features.is_gridworld
        return not (result.graph is None or is_gridworld or self.is_stochastic)

    def _shortened(self, result: Result) -> list[Any]:
        """Shorten for as many steps as the search took, or half as many without a gain."""
        simulator, now = self._simulator, self._simulator.steps
        steps = result.steps * self._is_worth_shortening(result)
        with simulator.detour(result.is_exact):
            effort = Effort(simulator, steps / 2, now + steps)
            actions = shortened(simulator, result.found, result.graph, effort, self._rng)
            limit = simulator.time_limit
            if result.level is not None and limit and len(actions) > limit:
                effort = Effort(simulator, math.inf, now + _STEPS_TO_FIT, enough=limit)
                found = result.found._replace(actions=actions)
                actions = shortened(simulator, found, result.graph, effort, self._rng)
        return actions

    def _can_be_stored(self, route: Route) -> bool:
        """Whether a route replays from its seed. If not, it tells the user why."""
        assert self._store is not None
        if (fault := fault_of(self._simulator, route, self._rng)) is None:
            return True
        if fault.time_limit is None:
            self._store.stop_writing(DOES_NOT_REPEAT)
        else:
            self._warner.once(
                f"backtrack has found a way that does not fit the time limit of {fault.time_limit} "
                "steps. The learner practises it, but it is no route for the store. If that goes "
                "on, raise the limit.",
                topic="too long",
            )
        return False
