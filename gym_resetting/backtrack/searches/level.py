"""The search of one level: the kinds that suit the env take turns, with each other and a guide."""

from typing import Protocol

import gymnasium as gym
import numpy as np

from gym_resetting.backtrack.diagnosis import Sightings, likely_cause
from gym_resetting.backtrack.guide import Adviser, Guide
from gym_resetting.backtrack.searches.bearings import bearings_of
from gym_resetting.backtrack.searches.best_first import GraphSearch
from gym_resetting.backtrack.searches.cells import CellSearch
from gym_resetting.backtrack.searches.errands import Effects, ErrandSearch
from gym_resetting.backtrack.searches.graph import Graph
from gym_resetting.backtrack.searches.guided import GuidedSearch
from gym_resetting.backtrack.searches.heading import HeadingSearch, Memory
from gym_resetting.backtrack.searches.hunches import Hunches
from gym_resetting.backtrack.searches.steering import Steering
from gym_resetting.backtrack.simulator import Simulator, State, Trajectory
from gym_resetting.spaces.action_masks import listed_actions
from gym_resetting.stack.layers import is_minigrid

SEARCH_BYTES = 256 * 2**20  # For each copy in training.
ROOM_ALONE = 4  # Times as much, for a search that has a process to itself.
_MOST_ACTIONS = 64
_MOST_IDLE = 5000  # Advances in a row without a step, as where a mask allows nothing.
_GUIDES_LEAD = 2000  # Steps. After these, a guide that is of no use costs half of them.
_LEAD, _FAVOUR = 1000, 4  # The search that won last begins, and has so many times the steps.


class Informed(Protocol):
    """A search that goes by a convention of the env. The plain one makes up for where it errs."""

    LONGEST_ADVANCE: int
    size: int

    @property
    def is_over(self) -> bool: ...
    def advance(self) -> Trajectory | None: ...


class Searches:
    """Begins the searches of one run, which learn from level to level.

    Each may hold `room` times `SEARCH_BYTES`.

    Attributes:
        favours_informed: Whether the informed search found the last way. None before the first.
    """

    def __init__(
        self, simulator: Simulator, rng: np.random.Generator, guide: Guide | None, room: int = 1
    ) -> None:
        self.simulator, self.rng, self.room = simulator, rng, room
        self._actions = listed_actions(simulator.action_space, _MOST_ACTIONS)
        self._hunches: Hunches | None = None
        self._effects, self._memory = Effects(), Memory(Steering(simulator.action_space))
        self._adviser = None if guide is None else Adviser(guide, simulator.action_space, rng)
        self.favours_informed: bool | None = None
        self._has_legs = False

    @property
    def expects_informed(self) -> bool | None:
        """In a maze the way may lead away from the goal, so there nothing is expected.

        But on legs, the plain search spends most of its steps on poses, and on lying down.
        """
        if self.favours_informed is not None:
            return self.favours_informed
        steering = self._memory.steering
        return steering.is_learning or bool(steering.hand) or self._has_legs or None

    def begin(self, start: State, failures: int) -> "LevelSearch":
        simulator, rng = self.simulator, self.rng
        places = simulator.places
        simulator.sightings = Sightings()
        simulator.go_to(start)
        start.identity = simulator.identity_here(start.observation)
        # Discrete observations may hide a continuous state. If so, the two searches take turns.
        discrete = places.are_discrete or (places.look_discrete and failures % 2 == 0)
        plain: GraphSearch | CellSearch
        informed: Informed | None = None
        if discrete and self._actions:
            self._hunches = self._hunches or Hunches(len(self._actions))
            plain = GraphSearch(simulator, start, self._actions, self._hunches, rng)
            space = simulator.action_space
            if is_minigrid(simulator.backend.stack.base) and isinstance(space, gym.spaces.Discrete):
                informed = ErrandSearch(simulator, start, self._actions, self._effects)
        else:
            plain = CellSearch(simulator, start, rng)
            if bearings := bearings_of(simulator):
                informed = HeadingSearch(simulator, start, bearings, self._memory, rng)
                self._has_legs = bearings.has_legs
        guided = GuidedSearch(simulator, start, self._adviser, rng) if self._adviser else None
        return LevelSearch(self, start, plain, informed, guided)


class LevelSearch:
    def __init__(
        self,
        run: Searches,
        start: State,
        plain: GraphSearch | CellSearch,
        informed: Informed | None,
        guided: GuidedSearch | None,
    ) -> None:
        self.plain, self._informed, self._guided = plain, informed, guided
        self._run, self._simulator, self._start = run, run.simulator, start
        self._guides_lead, self._idle = _GUIDES_LEAD, 0
        self._steps = {True: 0, False: 0}  # Of the informed search, and of the plain one.

    @property
    def graph(self) -> Graph | None:
        return self.plain.graph if isinstance(self.plain, GraphSearch) else None

    @property
    def longest_advance(self) -> int:
        return max(search.LONGEST_ADVANCE for search in self._searches)

    @property
    def _searches(self) -> list[GraphSearch | CellSearch | Informed | GuidedSearch]:
        return [each for each in (self.plain, self._informed, self._guided) if each is not None]

    @property
    def is_full(self) -> bool:
        return sum(search.size for search in self._searches) >= self._run.room * SEARCH_BYTES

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

    def advance(self) -> Trajectory | None:
        simulator, before = self._simulator, self._simulator.steps
        if self.plain.finds_no_graph:
            simulator.places.are_discrete = False
            self.plain = CellSearch(simulator, self._start, self._run.rng)
        if self._guided is not None and self._guides_lead > 0:
            found = self._guided.advance(self.plain)
            self._guides_lead -= max(simulator.steps - before, 1)
        else:
            informed = self._informed if self._is_informeds_turn() else None
            found = (informed or self.plain).advance()
            self._steps[informed is not None] += max(simulator.steps - before, 1)
            self._guides_lead += simulator.steps - before
            if found is not None:
                self._run.favours_informed = informed is not None
        self._idle = 0 if simulator.steps > before else self._idle + 1
        return found

    def _is_informeds_turn(self) -> bool:
        if self._informed is None or self._informed.is_over:
            return False
        if (favourite := self._run.expects_informed) is None:
            return self._steps[True] <= self._steps[False]
        is_due = self._steps[favourite] <= _LEAD + _FAVOUR * self._steps[not favourite]
        return favourite if is_due else not favourite
