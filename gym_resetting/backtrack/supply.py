"""Where the next route to practise comes from: the library first, and else a search."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from gym_resetting._events import Warner
from gym_resetting.backtrack.diagnosis import DOES_NOT_REPEAT, SEEMS_A_WAY, doubt_about
from gym_resetting.backtrack.known_routes import Entry, Library
from gym_resetting.backtrack.replaying import NoSuccess, fault_of, follow
from gym_resetting.backtrack.route import Route
from gym_resetting.backtrack.shortening.effort import Effort
from gym_resetting.backtrack.shortening.shorten import shortened
from gym_resetting.backtrack.simulator import State, Trajectory
from gym_resetting.backtrack.training_searches import Finder, Result
from gym_resetting.snapshots.restorers import CannotRestore
from gym_resetting.spaces.values import hash_of
from gym_resetting.stack.layers import time_limit

_CREDIT_BESIDE_DEMONSTRATIONS = 0.25  # They were likely given because a search fails.
_LEVELS_COMPARED, _SEEDS_TRIED = 8, 32
_SILENCE = 20_000  # Steps without a sign of life from the copy whose turn it is to search.
_STEPS_TO_FIT = 20_000  # That may go into fitting a way into the time limit, for the store.


class Offer(NamedTuple):
    entry: Entry | None  # None for a way that only this copy has.
    found: Trajectory


class Supply:
    """Copies that share a store search one at a time, and each uses what another has found.

    But where levels differ, a learner needs many at once, or it learns each by heart. There every
    copy searches a level of its own, and takes another's route only if that fails.

    Attributes:
        awaits_turn: Whether another copy is searching, whose route will do for this one too.
    """

    def __init__(self, library: Library, rng: np.random.Generator, warner: Warner) -> None:
        self._library, self._simulator, self._store = library, library.simulator, library.store
        self._rng, self._warner = rng, warner
        self._finder = Finder(self._simulator, rng, library.guide, not library.has_demonstrations)
        self._compared: State | None = None
        self._pulse, self._silent_steps = b"", 0
        self.awaits_turn = False

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_compared": None}

    @functools.cached_property
    def _levels_differ(self) -> bool:
        """Resets cost no step. A continuous start may differ by noise alone, so it is one level."""
        simulator = self._simulator
        if self._store is None or not simulator.places.look_discrete:
            return False
        with simulator.detour():
            # Under replay, each ordinary episode has a new seed.
            seeds = [n if simulator.backend.uses_replay else None for n in range(_LEVELS_COMPARED)]
            starts = (
                simulator.restorer.reset_plainly(n, simulator.backend.stepper.options)
                for n in seeds
            )
            return len({hash_of(observation) for observation, _ in starts}) > 1

    def earn(self, steps: int) -> None:
        self._silent_steps += steps * self.awaits_turn
        share = _CREDIT_BESIDE_DEMONSTRATIONS if self._library.has_demonstrations else 1
        self._finder.earn(steps * share)

    @property
    def may_have_more(self) -> bool:
        return self._finder.has_credit or self._library.has_demonstrations

    def drop_search(self) -> None:
        self._finder.drop_search()
        self._library.end_turn()
        self.awaits_turn = False

    def offer(self, start: State) -> Offer | None:
        """`start` is that of the episode that the learner has just failed."""
        library, rng, self.awaits_turn = self._library, self._rng, False
        shares = not self._levels_differ
        taken: tuple[Entry | None, Trajectory] | None = library.take_unused(rng, shares)
        if taken is None and start is not self._compared:
            self._compared, taken = start, library.take_for(start)
        if taken is not None:
            self._compared = None
            self.drop_search()
        elif self._finder.has_credit and (not shares or self._has_turn()):
            try:
                # The last copy may have finished between the first look and the turn.
                taken = library.take_unused(rng, shares) or self._search(start)
            finally:
                if not (shares and self._finder.is_waiting):
                    library.end_turn()
        taken = taken or library.take_unused(rng, recent_too=True) or library.take_again(rng)
        return taken and Offer(*taken)

    def _has_turn(self) -> bool:
        store = self._store
        if store is None or not store.is_writable or store.take_turn():
            return True
        if (pulse := store.pulse()) != self._pulse:
            self._pulse, self._silent_steps = pulse, 0
        self.awaits_turn = self._silent_steps < _SILENCE
        return not self.awaits_turn

    def _search(self, start: State) -> tuple[Entry | None, Trajectory] | None:
        if (result := self._finder.find(start, self._seeds_to_try())) is None:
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
        # With chance, another search may find a way that needs less luck.
        return (None, found) if simulator.backend.is_stochastic else self._library.remember(found)

    def _seeds_to_try(self) -> list[int] | None:
        """For the store, a level needs a seed. If there are few levels, one of these fits."""
        if self._store is None or not self._store.is_writable:
            return None
        drawn = self._rng.integers(2**31, size=_SEEDS_TRIED if self._levels_differ else 1).tolist()
        callers = self._library.callers_seed
        return drawn if callers is None else [callers, *drawn]

    def _along(self, result: Result, actions: list[Any]) -> Trajectory:
        simulator, found = self._simulator, result.found
        try:
            with simulator.detour(result.is_exact):
                simulator.go_to(found.start)
                return follow(simulator, found.start, actions)
        except (NoSuccess, CannotRestore):
            return found

    def _is_worth_shortening(self, result: Result) -> bool:
        """With chance, a shorter way is a luckier one. Edits are dear, and MiniGrid's are short."""
        graph = result.graph
        return not (
            graph is None or graph.knows_situations or self._simulator.backend.is_stochastic
        )

    def _shortened(self, result: Result) -> list[Any]:
        """It may take as many steps as the search did, or half as many without a gain."""
        simulator, now = self._simulator, self._simulator.steps
        steps = result.steps * self._is_worth_shortening(result)
        with simulator.detour(result.is_exact):
            effort = Effort(simulator, steps / 2, now + steps)
            actions = shortened(simulator, result.found, result.graph, effort, self._rng)
            limit = time_limit(simulator.backend.stack.env)
            if result.level is not None and limit and len(actions) > limit:
                effort = Effort(simulator, math.inf, now + _STEPS_TO_FIT, enough=limit)
                found = result.found._replace(actions=actions)
                actions = shortened(simulator, found, result.graph, effort, self._rng)
        return actions

    def _can_be_stored(self, route: Route) -> bool:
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
