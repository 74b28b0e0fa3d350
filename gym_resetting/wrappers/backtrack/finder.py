"""Running searches within their bounds of steps and memory."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np

from gym_resetting.foreign.masks import listed_actions
from gym_resetting.snapshots.ways import CannotReturn
from gym_resetting.wrappers.backtrack.cell_search import CellSearch
from gym_resetting.wrappers.backtrack.graph_search import GraphSearch
from gym_resetting.wrappers.backtrack.hunches import Hunches
from gym_resetting.wrappers.backtrack.schedule import Route
from gym_resetting.wrappers.backtrack.simulator import Simulator, Waypoint

SEARCH_BYTES = 256 * 2**20
_FIRST_CREDIT, _MOST_CREDIT, _LEAST_CREDIT = 10_000, 100_000, 1000
_CREDIT_PER_STEP = 1 / 3  # So fruitless searching takes at most a quarter of all further steps.
_MOST_ACTIONS = 64
_FIRST_LEVEL_STEPS = 30_000  # Each level that is left unfinished doubles this for the next.
_LEVELS_BEFORE_WARNING = 3

Search = GraphSearch | CellSearch


class Finder:
    """A search spends credit, which the learner's steps earn and a success refunds.

    One that runs out of credit waits, and later goes on where it stopped. A level that seems to
    have no solution is left for the one that the learner has just failed.
    """

    def __init__(self, simulator: Simulator, rng: np.random.Generator) -> None:
        self._simulator, self._rng = simulator, rng
        self._actions = listed_actions(simulator.action_space, _MOST_ACTIONS)
        self._credit: float = _FIRST_CREDIT
        self._search: Search | None = None
        self._level: Hashable = None
        self._spent, self._level_steps = 0, _FIRST_LEVEL_STEPS
        self._hunches: Hunches | None = None
        self._failures = 0  # Searches dropped since the last route.
        self._warned = False

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_search": None}  # A copy begins a waiting search again.

    @property
    def has_credit(self) -> bool:
        return self._credit >= _LEAST_CREDIT

    def earn(self, steps: int) -> None:
        self._credit = min(self._credit + _CREDIT_PER_STEP * steps, _MOST_CREDIT)

    def drop_search(self) -> None:
        self._search = None

    def find(self, start: Waypoint) -> Route | None:
        """Search from `start`, unless a search is waiting."""
        simulator, before, route = self._simulator, self._simulator.steps, None
        try:
            with simulator.detour():
                search = self._search = self._search_to_go_on_with(start)
                limit = before + self._credit - search.LONGEST_ADVANCE
                while route is None and simulator.steps <= limit and not self._is_over(search):
                    if search.finds_no_graph:
                        simulator.places.are_discrete = False
                        search = self._search = CellSearch(simulator, start, self._rng)
                    route = search.advance()
        except CannotReturn:
            self._search = None
        self._spent += simulator.steps - before
        if route is not None:
            self._search, self._credit, self._failures = None, max(self._credit, _FIRST_CREDIT), 0
            return route
        self._credit -= simulator.steps - before
        if self._search is None or self._is_over(self._search):
            self._search, self._failures = None, self._failures + 1
        if not self.has_credit or self._failures >= _LEVELS_BEFORE_WARNING:
            self._warn_once()
        return None

    def _is_over(self, search: Search) -> bool:
        return search.is_exhausted or search.size >= SEARCH_BYTES

    def _search_to_go_on_with(self, start: Waypoint) -> Search:
        simulator, waiting = self._simulator, self._search
        if waiting is not None and not waiting.has_stalled and self._spent < self._level_steps:
            return waiting
        simulator.go_to(start)
        level = simulator.identity_here(start.observation)
        if waiting is not None:
            if level == self._level and not self._is_a_doubtful_choice(waiting):
                return waiting
            self._level_steps *= 1 + (self._spent >= self._level_steps)
            self._failures += 1
        self._level, self._spent, places = level, 0, simulator.places
        # Discrete observations may hide a continuous state. If so, the two searches take turns.
        discrete = places.are_discrete or (places.look_discrete and self._failures % 2 == 0)
        if not (discrete and self._actions):
            return CellSearch(simulator, start, self._rng)
        self._hunches = self._hunches or Hunches(len(self._actions))
        return GraphSearch(simulator, start, self._actions, self._hunches, self._rng)

    def _is_a_doubtful_choice(self, search: Search) -> bool:
        return isinstance(search, GraphSearch) and not self._simulator.places.are_discrete

    def _warn_once(self) -> None:
        if not self._warned:
            self._warned, watch = True, self._simulator.watch
            warnings.warn(
                "backtrack has found no way to success so far. Training goes on in ordinary "
                "episodes, and the search with at most a quarter of the steps. Success is taken "
                f"to be {watch}{watch.missing_key()}; if that is wrong, pass success=.",
                stacklevel=2,
            )
