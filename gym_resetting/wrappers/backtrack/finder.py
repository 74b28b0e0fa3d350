"""Running searches within their bounds of steps and memory."""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting.wrappers.backtrack.cell_search import CellSearch
from gym_resetting.wrappers.backtrack.graph_search import GraphSearch
from gym_resetting.wrappers.backtrack.hunches import Hunches
from gym_resetting.wrappers.backtrack.schedule import Route
from gym_resetting.wrappers.backtrack.simulator import Simulator, Waypoint

SEARCH_BYTES = 256 * 2**20
_FIRST_CREDIT, _MOST_CREDIT, _LEAST_CREDIT = 10_000, 100_000, 1000
_CREDIT_PER_STEP = 1 / 3  # So fruitless searching takes at most a quarter of all further steps.
_MOST_ACTIONS = 64


class Finder:
    """A search spends credit, which the learner's steps earn and a success refunds.

    One that runs out of credit waits, and later goes on where it stopped.
    """

    def __init__(self, simulator: Simulator, rng: np.random.Generator) -> None:
        self._simulator, self._rng = simulator, rng
        self._credit: float = _FIRST_CREDIT
        self._search: GraphSearch | CellSearch | None = None
        self._hunches: Hunches | None = None
        self._warned = False

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_search": None}  # A copy begins a waiting search again.

    def earn(self, steps: int) -> None:
        self._credit = min(self._credit + _CREDIT_PER_STEP * steps, _MOST_CREDIT)

    def drop_search(self) -> None:
        self._search = None

    def find(self, start: Waypoint) -> Route | None:
        """Search from `start`, unless a search is waiting. The env is left as it was."""
        if self._credit < _LEAST_CREDIT:
            return None
        simulator, before, route = self._simulator, self._simulator.steps, None
        with simulator.detour():
            search = self._search or self._new_search(start)
            limit = before + self._credit - search.LONGEST_ADVANCE
            while route is None and simulator.steps <= limit and search.size < SEARCH_BYTES:
                route = search.advance()
        self._search = search if route is None and search.size < SEARCH_BYTES else None
        if route is None:
            self._credit -= simulator.steps - before
            self._warn_once()
        else:
            self._credit = max(self._credit, _FIRST_CREDIT)
        return route

    def _new_search(self, start: Waypoint) -> GraphSearch | CellSearch:
        simulator, space = self._simulator, self._simulator.action_space
        discrete = isinstance(space, gym.spaces.Discrete) and simulator.places.are_discrete
        if not (discrete and space.n <= _MOST_ACTIONS):
            return CellSearch(simulator, start, self._rng)
        self._hunches = self._hunches or Hunches(int(space.n))
        return GraphSearch(simulator, start, self._hunches, self._rng)

    def _warn_once(self) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(
                "backtrack has found no way to success in this level so far. Training goes on in "
                "ordinary episodes, and the search with at most a quarter of the steps. Success "
                f"is taken to be {self._simulator.success}; if that is wrong, pass success=.",
                stacklevel=2,
            )
