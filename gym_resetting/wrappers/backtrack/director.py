"""When `backtrack` steps in, when it searches, and when it stands aside."""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting.foreign.catalogue import Does
from gym_resetting.foreign.counters import Start
from gym_resetting.foreign.logs import UnloggedInfo
from gym_resetting.foreign.snapshots.replay import check_replay
from gym_resetting.foreign.stack import layers_that
from gym_resetting.foreign.success import SuccessLike
from gym_resetting.protocols import Protocol
from gym_resetting.wrappers.backtrack.cell_search import CellSearch
from gym_resetting.wrappers.backtrack.graph_search import GraphSearch
from gym_resetting.wrappers.backtrack.hunches import Hunches
from gym_resetting.wrappers.backtrack.knobs import K
from gym_resetting.wrappers.backtrack.route import Route
from gym_resetting.wrappers.backtrack.simulator import Simulator
from gym_resetting.wrappers.director import Director, copied

_FIRST_CREDIT, _CREDIT_PER_STEP, _SMALLEST_SPELL = 10_000, 1 / 3, 1000
_SEARCH_BYTES, _ROUTE_BYTES = 192 * 2**20, 64 * 2**20
_MOST_ACTIONS = 64


class BacktrackDirector(Director):
    searches = True

    def __init__(self, env: gym.Env, protocol: Protocol, success: SuccessLike) -> None:
        super().__init__(env, protocol, None)
        assert self._stack is not None
        self._simulator = Simulator(
            self._stack, self.inner, success, getattr(protocol, "cell", None)
        )
        self._warned = False

    def _relies_on_snapshots(self) -> bool:
        if layers_that(self.env, Does.RESETS):
            raise ValueError("env already has a reset wrapper; use backtrack alone")
        return True

    def start_run(self, rng: np.random.Generator) -> None:
        super().start_run(rng)
        self._rng = rng
        self._hunches: Hunches | None = None
        self._search: GraphSearch | CellSearch | None = None
        self._routes: list[Route] = []
        self._route: Route | None = None
        self._credit: float = _FIRST_CREDIT
        self._drought = K.patience - K.first
        self._helping = False
        self._owed = 0.0
        self._from_start, self._age, self._allowance, self._won = True, 0, 0, False
        self.log = []

    def begin(self, seed: int | None, options: dict[str, Any] | None) -> Start:
        if (options or None) is not None and not _same_options(options, self._options):
            self._route, self._routes, self._search = None, [], None
        if self._route is not None and not self.paused:
            return self._practise(self._route)
        return self._ordinary(super().begin(seed, options))

    def restart(self) -> Start:
        if self._route is not None and not self.paused:
            return self._practise(self._route)
        return self._ordinary(self.inner.reset(copied(self._options)))

    def _ordinary(self, start: Start) -> Start:
        self._level = self._simulator.here(*start, depth=0)
        self._from_start, self._age, self._won = True, 0, False
        self._allowance = 0
        if self._helping and self._routes:
            self._allowance = int(K.trial * max(r.length for r in self._routes[-5:]) + K.extra)
        return start

    def _practise(self, route: Route) -> Start:
        waypoint, self._allowance = route.next_start(self._rng)
        self._from_start, self._age, self._won = False, 0, False
        return self._restore(waypoint.saved, waypoint.depth), copied(waypoint.info)

    def review(
        self, steps: int, observation: Any, info: dict[str, Any], succeeded: bool, ended: bool
    ) -> bool:
        self.clock.advance(steps, observation)
        self._age += steps
        self._won |= succeeded
        due = False
        if not self.paused:
            self._credit = min(self._credit + _CREDIT_PER_STEP * steps, 10 * _FIRST_CREDIT)
            self._owed -= steps
            due = (
                self._review_unaided(succeeded, ended)
                if self._from_start
                else self._review_practice(ended)
            )
        info["from_start"] = self._from_start
        info["search_steps"], self._search_steps = self._search_steps, 0
        return due and not ended

    def _review_practice(self, ended: bool) -> bool:
        route = self._route
        if route is None:
            return True
        if not ended and self._age < self._allowance:
            return False
        route.record(self._won)
        route.steps += self._age
        if route.mastered or route.steps > K.cap * route.length:
            self.log.append(("level", route.length, route.steps, round(route.distance)))
            self._route = None
            self._reach = route.distance
        return True

    def _review_unaided(self, succeeded: bool, ended: bool) -> bool:
        self._drought += 1
        if succeeded:
            self._drought, self._helping, self._allowance, self._search = 0, False, 0, None
        if self._won:
            return False
        failed_trial = self._helping and (ended or self._age == self._allowance)
        if not failed_trial and (self._helping or self._drought < K.patience):
            return False
        if self._owed > 0 and self._routes:
            self._route = self._routes[int(self._rng.integers(len(self._routes)))]
            self._route.rewind(K.d0 * getattr(self, "_reach", 0))
        elif self._credit >= _SMALLEST_SPELL:
            self._route = self._find_route()
        self._helping = self._route is not None
        return self._helping

    def _find_route(self) -> Route | None:
        simulator, route = self._simulator, None
        present, before = simulator.stack.save(with_streams=False), simulator.steps
        lifted = () if self.inner.time_is_observed else ("TimeLimit",)
        try:
            with simulator.stack.off_the_record(without=lifted):
                search = self._search = self._search or self._new_search()
                while route is None and simulator.steps - before < self._credit:
                    route = search.advance()
                    if search.size > _SEARCH_BYTES:
                        self._search = None
                        break
        finally:
            simulator.stack.load(present)
        spent = simulator.steps - before
        self.log.append(("search", spent, route and route.length))
        self._search_steps += spent
        if route is None:
            self._credit -= spent
            self._warn_once()
            return None
        self._search, self._credit = None, max(self._credit, _FIRST_CREDIT)
        self._owed = K.ratio * spent
        if route.mastered:
            self._drought = 0
            return None
        route.rewind(K.d0 * getattr(self, "_reach", 0))
        self._routes.append(route)
        while len(self._routes) > 1 and (
            len(self._routes) > 16 or sum(r.size for r in self._routes) > _ROUTE_BYTES
        ):
            del self._routes[0]
        return route

    def _new_search(self) -> GraphSearch | CellSearch:
        simulator, space = self._simulator, self._simulator.action_space
        few_actions = isinstance(space, gym.spaces.Discrete) and space.n <= _MOST_ACTIONS
        if not (few_actions and simulator.places.are_discrete):
            return CellSearch(simulator, self._level, self._rng)
        self._hunches = self._hunches or Hunches(int(space.n))
        return GraphSearch(simulator, self._level, self._hunches, self._rng)

    def _warn_once(self) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn("backtrack has found no way to success so far.", stacklevel=2)

    def _check_replay(self) -> None:
        places = self._simulator.places
        self._search_steps += check_replay(self._simulator.stack, self._options, places.look)
        places.settle()

    def opening_info(self) -> dict[str, Any]:
        return {"from_start": self._from_start, "search_steps": 0}

    def logged(self, info: dict[str, Any]) -> dict[str, Any]:
        return info if self._from_start else UnloggedInfo(info)


def _same_options(first: Any, second: Any) -> bool:
    return repr(first) == repr(second)
