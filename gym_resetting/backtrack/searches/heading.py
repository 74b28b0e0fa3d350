"""The search that heads for a goal: bring the hand to the object, and the object to the goal."""

import collections
import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_resetting.backtrack.replaying import NoSuccess, follow
from gym_resetting.backtrack.searches.bearings import Bearing, ByGoalDict, ByJoints, Course
from gym_resetting.backtrack.searches.retracing import Mark, Trail
from gym_resetting.backtrack.searches.steering import Steering
from gym_resetting.backtrack.searches.strokes import Strokes
from gym_resetting.backtrack.simulator import Outcome, Simulator, State, Trajectory
from gym_resetting.stack.layers import time_limit

# In widths of a cell: for a try from a cell, for one with the object there, and for all the time.
_COST_OF_A_TRY, _COST_OF_A_TRY_NEARBY, _COST_OF_TIME = 3.0, 0.9, 30.0
_RESTLESSNESS_ON_LEGS = 3.0  # Times the cost of tries, since a walker fills a dead end slowly.
_SWAP_PER_TRY = 0.02  # A cell's state may be a poor one to leave, so a visit may replace it.
_EARLIER = 0.9
_RETRACES, _MOST_CUTS = 8, 10  # Tries at a new level, and at shortening a way.
_RUN, _HELD, _LENGTH, _NODE_BYTES = 12, 4, 1000, 2000


@dataclass(slots=True, eq=False)
class _Node:
    waypoint: State
    parent: "_Node | None"
    bearing: Bearing
    cost: float
    marks: list[Mark]  # Since the parent.

    def chain(self) -> list["_Node"]:
        """From the start to here."""
        nodes = [self]
        while nodes[-1].parent is not None:
            nodes.append(nodes[-1].parent)
        return nodes[::-1]


@dataclass
class Memory:
    """What the searches of one run keep from level to level."""

    steering: Steering
    trail: Trail | None = None  # Of the last way that was found.


class HeadingSearch:
    """Keeps a state for each cell of object and hand, and goes on from the one that is nearest.

    Each try makes a cell dearer, so a dead end fills up and the search goes round it. It keeps
    within the time limit.
    """

    LONGEST_ADVANCE = 200

    def __init__(
        self,
        simulator: Simulator,
        start: State,
        bearings: ByGoalDict | ByJoints,
        memory: Memory,
        rng: np.random.Generator,
    ) -> None:
        self._simulator, self._start, self._rng = simulator, start, rng
        self._bearings, self._memory, self._steering = bearings, memory, memory.steering
        self._strokes = Strokes(simulator.action_space, memory.steering, rng, bearings.has_legs)
        self._restlessness = _RESTLESSNESS_ON_LEGS if bearings.has_legs else 1.0
        self._limit = time_limit(simulator.backend.stack.env)
        self._archive: dict[tuple[Hashable, Hashable], _Node] = {}
        self._tries: collections.Counter[Hashable] = collections.Counter()
        self._first: Bearing | None = None
        self._course: Course | None = None
        self.size, self.is_over = 0, False
        self._win: tuple[_Node, list[Any]] | None = None  # The last node, and all the actions.
        self._retraces, self._began = _RETRACES if memory.trail else 0, simulator.steps
        memory.steering.begin_level()

    def advance(self) -> Trajectory | None:
        """One short run."""
        if self._first is None or self._steering.is_learning:
            return self._look_around()
        if (course := self._course) is None:
            course = self._course = Course(self._first, self._steering.hand)
            self._root = _Node(self._start, None, self._first, course.distance, [])
            self._archive[course.cell] = self._root
        if self._retraces and (trail := self._memory.trail):
            self._retraces -= 1
            self._run(course, self._root, trail.retraced(course, self._steering, self._rng))
        else:
            node = self._archive[cell := min(self._archive, key=self._cost_now)]
            self._tries.update([cell, cell[0]])
            patience = max(_RUN, self._simulator.restorer.cost(node.waypoint.checkpoint))
            self._run(course, node, self._strokes.of_a_run(course, patience))
        return None if self._win is None or self._retraces else self._found(*self._win)

    def _run(self, course: Course, node: _Node, actions: Iterator[Any]) -> None:
        self._simulator.go_to(origin := node.waypoint)
        course.now, depth, mask, marks = node.bearing, origin.depth, origin.mask, list[Mark]()
        limit = min(self._limit or math.inf, depth + self.LONGEST_ADVANCE)
        limit = limit if self._win is None else len(self._win[1]) - 1
        for action in actions:
            if (outcome := self._step(action, mask)) is None:
                return
            depth, mask, bearing = depth + 1, outcome.mask, self._bearings.now()
            course.now = bearing or course.now
            marks.append(Mark.of(action, course))
            if outcome.succeeded:
                return self._note_win(course, node, marks)
            if outcome.ended or depth >= limit or bearing is None:
                return
            if self._win is None and (kept := self._kept(course, outcome, depth, node, marks)):
                node, marks = kept, []

    def _note_win(self, course: Course, node: _Node, marks: list[Mark]) -> None:
        """Where no goal is shown, a way is long and dear. So it is cut, and kept for later."""
        is_first, self._win = self._win is None, (node, self._simulator.actions_so_far())
        if self._can_retrace(course):
            earlier = [mark for each in node.chain() for mark in each.marks]
            self._memory.trail = Trail(earlier + marks, course.offset)
            if is_first:
                affordable = (self._simulator.steps - self._began) // len(self._win[1]) - 1
                self._retraces = (
                    0 if self._simulator.is_exact else min(max(affordable, 0), _MOST_CUTS)
                )

    def _can_retrace(self, course: Course) -> bool:
        return course.now.goal is None and bool(self._steering.hand) and self._steering.can_aim

    def _step(self, action: Any, mask: Any) -> Outcome | None:
        action = self._simulator.masks.nearest_allowed(action, mask, self._rng)
        return None if action is None else self._simulator.step(action)

    def _look_around(self) -> Trajectory | None:
        """A goal dict is heard only at a step, and the steering needs some random ones."""
        self._simulator.go_to(self._start)
        mask, actions, points = self._start.mask, list[Any](), list[np.ndarray]()
        for depth in range(1, _RUN if self._steering.is_learning else 2):
            action = actions[-1] if (depth - 1) % _HELD else next(self._strokes.random)
            if (outcome := self._step(action, mask)) is None:
                break
            if outcome.succeeded:
                return self._found(None, self._simulator.actions_so_far())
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
        return self._archive[cell].cost + self._restlessness * tries

    def _kept(
        self, course: Course, outcome: Outcome, depth: int, parent: _Node, marks: list[Mark]
    ) -> _Node | None:
        """Keep the present state if it is the first or the earliest in its cell."""
        old = self._archive.get(cell := course.cell)
        is_earliest = old is None or depth < _EARLIER * old.waypoint.depth
        if not (is_earliest or self._rng.random() < _SWAP_PER_TRY * self._tries[cell]):
            return None
        cost = course.distance + _COST_OF_TIME * depth / (self._limit or _LENGTH)
        node = _Node(self._simulator.here(outcome, depth), parent, course.now, cost, marks)
        self._archive[cell], self.size = node, self.size + node.waypoint.size + _NODE_BYTES
        return node

    def _found(self, last: _Node | None, actions: list[Any]) -> Trajectory:
        """With every state of the way, if that repeats. Else with those that were kept."""
        simulator = self._simulator
        if simulator.backend.uses_snapshots and not simulator.is_exact:
            try:
                simulator.go_to(self._start)
                return follow(simulator, self._start, actions)
            except NoSuccess:
                pass
        passed = [node.waypoint for node in last.chain()[1:]] if last else []
        stops = [(len(actions) - waypoint.depth, waypoint) for waypoint in passed]
        return Trajectory(self._start, actions, stops)
