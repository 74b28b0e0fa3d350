"""Making a route of what a search has found: shortening, verifying, storing and sharing it."""

import itertools
import math
import statistics
from typing import Any

import numpy as np

from gym_resetting._events import Warner
from gym_resetting.backtrack.going_back import CannotRestore, SearchBackend
from gym_resetting.backtrack.routes.route import Route
from gym_resetting.backtrack.routes.trajectory import State, Trajectory
from gym_resetting.backtrack.search.budget import Result
from gym_resetting.backtrack.search.credit import Credit
from gym_resetting.backtrack.search.diagnosis import DOES_NOT_REPEAT, SEEMS_A_WAY, doubt_about
from gym_resetting.backtrack.search.driver import Driver
from gym_resetting.backtrack.search.jobs import Job
from gym_resetting.backtrack.search.library import Entry, Library
from gym_resetting.backtrack.search.replaying import NoSuccess, follow
from gym_resetting.backtrack.search.shortening import Effort, shortened
from gym_resetting.backtrack.search.verifying import fault_of
from gym_resetting.snapshots.big_data import tables_in

_TRIES, _FEWEST_TRIES, _MOST_STEPS = 16, 3, 4000
_SHORTEST_PIECE = 5
_STANDARD_ERRORS = 3  # Many lucky ways are tried in a run, and each could pass by chance.
_MOST_FATAL = 0.75  # A piece that ends the episode early in so many tries is taken for luck.


def luck_of(simulator: Driver, found: Trajectory, rng: np.random.Generator) -> Job[float]:
    """How much of a way's return does not come again, when its actions meet other noise.

    A policy can correct a slip, and a list of actions cannot. So each piece, from one gain to the
    next, is tried from its own first state. The doubt about the sum counts as luck too.
    """
    assert found.score is not None
    tries = min(max(_MOST_STEPS // len(found.actions), _FEWEST_TRIES), _TRIES)
    firsts, total, variance = _firsts_of_pieces(simulator, found), 0.0, 0.0
    for first, last in zip(firsts, [*(s.steps for s in firsts[1:]), None], strict=True):
        actions, returns, fatal = found.actions[first.steps : last], [], 0
        for _ in range(tries):
            yield from simulator.room_for(2 * len(actions))
            simulator.restore(first)
            simulator.reseed(rng)
            fatal += _ends_on_a_try(simulator, first, actions)
            returns.append(simulator.pay.total - first.pay.total)
        total += statistics.fmean(returns)
        variance += statistics.variance(returns) / tries
        if fatal >= _MOST_FATAL * tries:
            break
    return max(found.score.pay.total - total + _STANDARD_ERRORS * variance**0.5, 0.0)


def _ends_on_a_try(simulator: Driver, first: State, actions: list[Any]) -> bool:
    """Play a piece. If that gains nothing, a slip may have held it up, so it goes on a little."""
    for taken, outcome in enumerate(simulator.play([*actions, *actions[-1:] * len(actions)]), 1):
        if outcome.ended or (taken >= len(actions) and simulator.pay.gains > first.pay.gains):
            return outcome.ended and taken <= len(actions)
    return False


def _firsts_of_pieces(simulator: Driver, found: Trajectory) -> list[State]:
    """Where going back takes steps, the whole way is one piece."""
    assert found.score is not None
    firsts = [found.start]
    for before, state in itertools.pairwise(found.states() if simulator.uses_snapshots else ()):
        is_due = state.steps - firsts[-1].steps >= _SHORTEST_PIECE
        if is_due and state.pay.gains > before.pay.gains:
            firsts.append(state)
    return firsts


_STEPS_TO_FIT = 20_000  # That may go into fitting a way into the time limit, for the store.

Finished = tuple[Entry | None, Trajectory] | None  # No entry, for a way that is used only once.


class Finisher:
    """Finishes the ways of one run."""

    def __init__(
        self,
        library: Library,
        backend: SearchBackend,
        credit: Credit,
        rng: np.random.Generator,
        warner: Warner,
    ) -> None:
        self._library, self._simulator, self._backend = library, library.simulator, backend
        self._credit, self._rng, self._warner = credit, rng, warner

    def finish(self, result: Result) -> Job[Finished]:
        """The route, or None if the way turns out to rest on wrong states, or on luck."""
        simulator, found = self._simulator, result.found
        if (score := found.score) is None:
            return (yield from self._finish(result))
        if simulator.is_stochastic:
            before = simulator.steps
            luck = yield from simulator.on_detours(luck_of(simulator, found, self._rng))
            self._credit.pay_for_search(simulator.steps - before)
            score = score._replace(luck=luck)
        if not self._credit.is_worth_practice(score):
            return None
        result = result._replace(found=found._replace(score=score), is_in_doubt=False)
        finished = yield from simulator.to_earn(score, self._finish(result))
        if finished is None or (final := finished[1].score) is None:
            return finished
        (entry, found), final = finished, final._replace(luck=score.luck)
        self._credit.tell_of_score(found.actions, final)
        return entry, found._replace(score=final)

    def _finish(self, result: Result) -> Job[Finished]:
        simulator, level, store = self._simulator, result.level, self._library.store
        if result.is_in_doubt:
            self._warner.once(doubt_about(f"backtrack {SEEMS_A_WAY}", simulator.watch), "guess")
        is_for_store = level is not None and store is not None and store.is_writable
        is_reworked = result.is_exact or self._is_worth_shortening(result)
        actions = result.found.actions
        if is_reworked:
            job = self._shortened(result, simulator.time_limit if is_for_store else None)
            actions = yield from simulator.on_detours(job, result.is_exact)
        if result.found.score is None:
            self._credit.tell_team(actions, result.steps)
        if level is not None and is_for_store:
            route = Route(level.seed, actions, level.options)
            if (yield from self._can_be_stored(route, result.found.score is not None)):
                return (yield from self._library.add(route))
        if (found := (yield from self._verified(result, actions, is_reworked))) is None:
            return None
        found = found.thinned(simulator.route_bytes)
        # In a stochastic env, another search may find a way that needs less luck.
        is_reused = is_reworked and not simulator.is_stochastic
        return self._library.remember(found) if is_reused else (None, found)

    def _verified(
        self, result: Result, actions: list[Any], is_reworked: bool
    ) -> Job[Trajectory | None]:
        """The states along these actions, or else the way as it was found.

        A table is compared only now and then, and an env could write to it and undo that in
        between. So where snapshots share one, a way that should repeat and does not is dropped.
        """
        simulator, found = self._simulator, result.found
        saved = found.start.checkpoint.saved
        whole = [each for each in found.stops if saved is None or each[1].checkpoint.saved]
        repeats = result.is_exact or not simulator.is_stochastic
        is_guessed = saved is not None and repeats and tables_in(saved.state_dict)
        if not (is_reworked or is_guessed or len(whole) < len(found.stops)):
            return found
        yield from simulator.room_for(len(actions))
        try:
            with simulator.detour(result.is_exact):
                simulator.restore(found.start)
                return follow(simulator, found.start, actions)
        except (NoSuccess, CannotRestore):
            if is_guessed and saved is not None:
                self._backend.stack.shared.give_up(tables_in(saved.state_dict))
                return None
            return found._replace(stops=whole)

    def _is_worth_shortening(self, result: Result) -> bool:
        """Whether to shorten this route.

        In a stochastic env that would only select for luck. Without a graph it is expensive, and
        a gridworld's routes are short already.
        """
        if result.found.score is not None:  # The learner discounts, so it should earn soon.
            return not self._simulator.is_stochastic
        is_gridworld = self._simulator.features.is_gridworld
        return not (result.graph is None or is_gridworld or self._simulator.is_stochastic)

    def _shortened(self, result: Result, limit: int | None) -> Job[list[Any]]:
        """Shorten for as many steps as the search took, and then until it fits the limit."""
        simulator, now, found = self._simulator, self._simulator.steps, result.found
        steps = result.steps * self._is_worth_shortening(result)
        effort = Effort(simulator, steps / 2, now + steps, result.most_bytes)
        rest = self._rng, result.is_in_doubt
        actions = yield from shortened(simulator, found, result.graph, effort, *rest)
        if limit and len(actions) > limit:
            deadline, found = now + _STEPS_TO_FIT, found._replace(actions=actions)
            effort = Effort(simulator, math.inf, deadline, result.most_bytes, enough=limit)
            actions = yield from shortened(simulator, found, result.graph, effort, *rest)
        return actions

    def _can_be_stored(self, route: Route, is_for_score: bool) -> Job[bool]:
        """Whether a route replays from its seed. If not, it tells the user why."""
        assert self._library.store is not None
        if (fault := (yield from fault_of(self._simulator, route, self._rng))) is None:
            return True
        if self._simulator.by_score and not is_for_score:  # The aim has changed meanwhile.
            return False
        if fault.time_limit is None:
            self._library.store.stop_writing(DOES_NOT_REPEAT)
        else:
            self._warner.once(
                f"backtrack has found a way that does not fit the time limit of {fault.time_limit} "
                "steps. The learner practises it, but it is no route for the store. If that goes "
                "on, raise the limit.",
                topic="too long",
            )
        return False
