"""The search of one level: the kind that suits the env, which takes turns with any guide."""

import numpy as np

from gym_resetting.backtrack.diagnosis import Sightings, likely_cause
from gym_resetting.backtrack.guide import Adviser, Guide
from gym_resetting.backtrack.searches.best_first import GraphSearch
from gym_resetting.backtrack.searches.cells import CellSearch
from gym_resetting.backtrack.searches.graph import Graph
from gym_resetting.backtrack.searches.guided import GuidedSearch
from gym_resetting.backtrack.searches.hunches import Hunches
from gym_resetting.backtrack.simulator import Found, Simulator, Waypoint
from gym_resetting.foreign.masks import listed_actions

SEARCH_BYTES = 256 * 2**20  # For each copy in training.
ROOM_ALONE = 4  # Times as much, for a search that has a process to itself.
_MOST_ACTIONS = 64
_MOST_IDLE = 5000  # Advances in a row without a step, as where a mask allows nothing.
_GUIDES_LEAD = 2000  # Steps. After these, a guide that is of no use costs half of them.


class Searches:
    """Begins the searches of one run, which learn from level to level.

    Each may hold `room` times `SEARCH_BYTES`.
    """

    def __init__(
        self, simulator: Simulator, rng: np.random.Generator, guide: Guide | None, room: int = 1
    ) -> None:
        self._simulator, self._rng, self._room = simulator, rng, room
        self._actions = listed_actions(simulator.action_space, _MOST_ACTIONS)
        self._hunches: Hunches | None = None
        self._adviser = None if guide is None else Adviser(guide, simulator.action_space, rng)

    def begin(self, start: Waypoint, failures: int) -> "LevelSearch":
        simulator, rng = self._simulator, self._rng
        places = simulator.places
        simulator.sightings = Sightings()
        simulator.go_to(start)
        start.identity = simulator.identity_here(start.observation)
        # Discrete observations may hide a continuous state. If so, the two searches take turns.
        discrete = places.are_discrete or (places.look_discrete and failures % 2 == 0)
        plain: GraphSearch | CellSearch
        if discrete and self._actions:
            self._hunches = self._hunches or Hunches(len(self._actions))
            plain = GraphSearch(simulator, start, self._actions, self._hunches, rng)
        else:
            plain = CellSearch(simulator, start, rng)
        guided = GuidedSearch(simulator, start, self._adviser, rng) if self._adviser else None
        return LevelSearch(simulator, start, plain, guided, rng, self._room * SEARCH_BYTES)


class LevelSearch:
    def __init__(
        self,
        simulator: Simulator,
        start: Waypoint,
        plain: GraphSearch | CellSearch,
        guided: GuidedSearch | None,
        rng: np.random.Generator,
        most_bytes: int,
    ) -> None:
        self.plain, self._guided, self._most_bytes = plain, guided, most_bytes
        self._simulator, self._start, self._rng = simulator, start, rng
        self._guides_lead, self._idle = _GUIDES_LEAD, 0

    @property
    def graph(self) -> Graph | None:
        return self.plain.graph if isinstance(self.plain, GraphSearch) else None

    @property
    def longest_advance(self) -> int:
        return (self._guided or self.plain).LONGEST_ADVANCE

    @property
    def is_full(self) -> bool:
        return self.plain.size + (self._guided.size if self._guided else 0) >= self._most_bytes

    @property
    def is_over(self) -> bool:
        return self.plain.is_exhausted or self.is_full or self._idle >= _MOST_IDLE

    @property
    def is_a_doubtful_choice(self) -> bool:
        return self.graph is not None and not self._simulator.places.are_discrete

    @property
    def has_stalled(self) -> bool:
        return self.plain.has_stalled

    @property
    def reach(self) -> str:
        depth = self._simulator.sightings.depth
        return f"It saw {self.plain.reach}, up to {depth:,} steps from the start."

    def likely_cause(self, remedy: str) -> str:
        seen, watch = self._simulator.sightings, self._simulator.watch
        return likely_cause(seen, watch, self.plain.is_exhausted, self.is_full, remedy)

    def advance(self) -> Found | None:
        simulator, before = self._simulator, self._simulator.steps
        if self.plain.finds_no_graph:
            simulator.places.are_discrete = False
            self.plain = CellSearch(simulator, self._start, self._rng)
        if self._guided is not None and self._guides_lead > 0:
            found = self._guided.advance(self.plain)
            self._guides_lead -= max(simulator.steps - before, 1)
        else:
            found = self.plain.advance()
            self._guides_lead += simulator.steps - before
        self._idle = 0 if simulator.steps > before else self._idle + 1
        return found
