"""The search that heads for a goal: bring the hand to the object, and the object to the goal."""

import collections
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_resetting.backtrack.replaying import NoSuccess, follow
from gym_resetting.backtrack.searches.bearings import Bearing, ByGoalDict, ByJoints, Course
from gym_resetting.backtrack.searches.steering import Steering
from gym_resetting.backtrack.searches.strokes import Strokes
from gym_resetting.backtrack.simulator import Found, Outcome, Simulator, Waypoint
from gym_resetting.foreign.stack import time_limit

# In widths of a cell: for a try from a cell, for one with the object there, and for all the time.
_COST_OF_A_TRY, _COST_OF_A_TRY_NEARBY, _COST_OF_TIME = 3.0, 0.9, 30.0
_SWAP_PER_TRY = 0.02  # A cell's state may be a poor one to leave, so a visit may replace it.
_EARLIER = 0.9
_RUN, _LENGTH, _NODE_BYTES = 12, 1000, 2000


@dataclass(slots=True, eq=False)
class _Node:
    waypoint: Waypoint
    parent: "_Node | None"
    bearing: Bearing
    cost: float


class HeadingSearch:
    """Keeps a state for each cell of object and hand, and goes on from the one that is nearest.

    Each try makes a cell dearer, so a dead end fills up and the search goes round it. It keeps
    within the time limit.
    """

    LONGEST_ADVANCE = 200

    def __init__(
        self,
        simulator: Simulator,
        start: Waypoint,
        bearings: ByGoalDict | ByJoints,
        steering: Steering,
        rng: np.random.Generator,
    ) -> None:
        self._simulator, self._start, self._rng = simulator, start, rng
        self._bearings, self._steering = bearings, steering
        self._strokes = Strokes(simulator.action_space, steering, rng)
        self._limit = time_limit(simulator.keeper.stack.env)
        self._archive: dict[tuple[Hashable, Hashable], _Node] = {}
        self._tries: collections.Counter[Hashable] = collections.Counter()
        self._first: Bearing | None = None
        self._course: Course | None = None
        self.size, self.is_over = 0, False
        steering.begin_level()

    def advance(self) -> Found | None:
        """One short run."""
        if self._first is None or self._steering.is_learning:
            return self._look_around()
        if (course := self._course) is None:
            course = self._course = Course(self._first, self._steering.hand)
            self._archive[course.cell] = _Node(self._start, None, self._first, course.distance)
        node = self._archive[cell := min(self._archive, key=self._cost_now)]
        self._tries.update([cell, cell[0]])
        self._simulator.go_to(origin := node.waypoint)
        course.now, depth, mask = node.bearing, origin.depth, origin.mask
        patience = max(_RUN, self._simulator.way.cost(origin.place))
        for action in self._strokes.of_a_run(course, patience):
            if (outcome := self._step(action, mask)) is None:
                break
            depth, mask = depth + 1, outcome.mask
            if outcome.succeeded:
                return self._found(node, depth)
            if outcome.ended or depth == self._limit or not (bearing := self._bearings.now()):
                break
            course.now = bearing
            node = self._kept(course, outcome, depth, node) or node
            if depth - origin.depth >= self.LONGEST_ADVANCE:
                break
        return None

    def _step(self, action: Any, mask: Any) -> Outcome | None:
        action = self._simulator.masks.nearest_allowed(action, mask, self._rng)
        return None if action is None else self._simulator.step(action)

    def _look_around(self) -> Found | None:
        """A goal dict is heard only at a step, and the steering needs some random ones."""
        self._simulator.go_to(self._start)
        mask, actions, points = self._start.mask, list[Any](), list[np.ndarray]()
        for depth in range(1, _RUN if self._steering.is_learning else 2):
            if (outcome := self._step(action := next(self._strokes.random), mask)) is None:
                break
            if outcome.succeeded:
                return self._found(None, depth)
            if outcome.ended or (bearing := self._bearings.now()) is None:
                break
            actions.append(action)
            points.append(bearing.points)
            self._first, mask = self._first or bearing, outcome.mask
        if self._steering.is_learning:
            self._steering.note(actions, points)
        self.is_over = self._first is None and not self._steering.is_learning
        return None

    def _cost_now(self, cell: tuple[Hashable, Hashable]) -> float:
        tries = _COST_OF_A_TRY * self._tries[cell] + _COST_OF_A_TRY_NEARBY * self._tries[cell[0]]
        return self._archive[cell].cost + tries

    def _kept(self, course: Course, outcome: Outcome, depth: int, parent: _Node) -> _Node | None:
        """Keep the present state if it is the first or the earliest in its cell."""
        old = self._archive.get(cell := course.cell)
        is_earliest = old is None or depth < _EARLIER * old.waypoint.depth
        if not (is_earliest or self._rng.random() < _SWAP_PER_TRY * self._tries[cell]):
            return None
        cost = course.distance + _COST_OF_TIME * depth / (self._limit or _LENGTH)
        node = _Node(self._simulator.here(outcome, depth), parent, course.now, cost)
        self._archive[cell], self.size = node, self.size + node.waypoint.size + _NODE_BYTES
        return node

    def _found(self, last: _Node | None, length: int) -> Found:
        """With every state of the way, if that repeats. Else with those that were kept."""
        simulator, actions = self._simulator, self._simulator.actions_so_far()
        if simulator.keeper.uses_snapshots and not simulator.is_exact:
            try:
                simulator.go_to(self._start)
                return follow(simulator, self._start, actions)
            except NoSuccess:
                pass
        stops = []
        while last is not None and last.parent is not None:
            stops.append((length - last.waypoint.depth, last.waypoint))
            last = last.parent
        return Found(self._start, actions, stops)
