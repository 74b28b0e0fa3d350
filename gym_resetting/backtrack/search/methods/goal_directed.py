"""The search that heads for a goal: bring the hand to the object, and the object to the goal."""

import collections
import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from gym_resetting.backtrack.routes.trajectory import State, Trajectory
from gym_resetting.backtrack.search.base import Search
from gym_resetting.backtrack.search.methods.motion import (
    GoalHeuristic,
    HandPath,
    HandStep,
    MotionPrimitives,
    Steering,
)
from gym_resetting.backtrack.search.replaying import NoSuccess, follow
from gym_resetting.backtrack.search.simulator import Outcome, Simulator
from gym_resetting.backtrack.settings import Settings
from gym_resetting.backtrack.views import Scene, SceneReader

_HELD, _LENGTH, _NODE_BYTES = 4, 1000, 2000


@dataclass(frozen=True, kw_only=True)
class GoalDirectedSettings(Settings):
    """The settings of `GoalDirectedSearch`. A cost is a distance, in widths of a cell."""

    try_cost: float = 3.0  # Added to a cell for each run from it.
    nearby_try_cost: float = 0.9  # Added for each run that began with the object in that place.
    time_cost: float = 30.0  # For using up the whole time limit.
    restlessness_on_legs: float = 3.0  # Times the cost of tries: a walker fills a dead end slowly.
    swap_per_try: float = 0.02  # How likely a visit is to replace a cell's state, for each run.
    earlier: float = 0.9  # A state with less than this share of its depth always replaces it.
    run_steps: int = 12  # Random steps without a gain that end a run.
    aimed_share: float = 0.85  # Of the runs, those that steer the hand. The others are random.
    retraces: int = 8  # Runs along the last level's path, with which a new level begins.
    most_cuts: int = 10  # Runs that try to shorten a path.


@dataclass(slots=True, eq=False)
class _Node:
    """The kept state of a cell."""

    state: State
    parent: "_Node | None"
    scene: Scene
    cost: float
    marks: list[HandStep]  # Since the parent.

    def chain(self) -> list["_Node"]:
        """From the start to here."""
        nodes = [self]
        while nodes[-1].parent is not None:
            nodes.append(nodes[-1].parent)
        return nodes[::-1]


class GoalDirectedSearch(Search):
    """For arms and mazes that show where things are.

    It keeps a state for each cell of object and hand, and goes on from the one that is nearest.
    Each try makes a cell cost more, so a dead end fills up and the search goes round it. It
    keeps within the time limit.
    """

    is_general = needs_exact = False
    is_promising = True

    def __init__(self, settings: GoalDirectedSettings | None = None) -> None:
        self.settings = GoalDirectedSettings.checked(settings)
        self._steering: Any = None
        self._path: HandPath | None = None  # Of the last way that was found.

    def suits(self, simulator: Simulator) -> bool:
        return not simulator.is_discrete and simulator.features.scene_reader() is not None

    def begin(self, simulator: Simulator, start: State, rng: np.random.Generator) -> None:
        super().begin(simulator, start, rng)
        self._scenes = cast(SceneReader, simulator.features.scene_reader())
        self._steering = self._steering or Steering(simulator.action_space)
        space, has_legs = simulator.action_space, self._scenes.has_legs
        self._primitives = MotionPrimitives(
            space, self._steering, rng, has_legs, self.settings.aimed_share
        )
        self._restlessness = self.settings.restlessness_on_legs if has_legs else 1.0
        self._limit = simulator.time_limit
        self._archive: dict[tuple[Hashable, Hashable], _Node] = {}
        self._tries: collections.Counter[Hashable] = collections.Counter()
        self._first: Scene | None = None
        self._heuristic: GoalHeuristic | None = None
        self._win: tuple[_Node, list[Any]] | None = None  # The last node, and all the actions.
        self._retraces, self._began = self.settings.retraces if self._path else 0, simulator.steps
        self._steering.begin_level()
        self._see_if_promising()

    def _see_if_promising(self) -> None:
        """Not in a maze, where the way may lead away from the goal, unless the walker has legs."""
        steering = self._steering
        self.is_promising = steering.is_learning or bool(steering.hand) or self._scenes.has_legs

    def advance(self) -> Trajectory | None:
        """One short run."""
        if self._first is None or self._steering.is_learning:
            return self._look_around()
        if (heuristic := self._heuristic) is None:
            heuristic = self._heuristic = GoalHeuristic(self._first, self._steering.hand)
            self._root = _Node(self.start, None, self._first, heuristic.distance, [])
            self._archive[heuristic.cell] = self._root
        if self._retraces and (path := self._path):
            self._retraces -= 1
            self._run(heuristic, self._root, path.retraced(heuristic, self._steering, self.rng))
        else:
            node = self._archive[cell := min(self._archive, key=self._cost_now)]
            self._tries.update([cell, cell[0]])
            patience = max(self.settings.run_steps, self.simulator.restore_cost(node.state))
            self._run(heuristic, node, self._primitives.of_a_run(heuristic, patience))
        return None if self._win is None or self._retraces else self._found(*self._win)

    def _run(self, heuristic: GoalHeuristic, node: _Node, actions: Iterator[Any]) -> None:
        """Take these actions from a kept state, and keep the states that reach a cell early."""
        self.simulator.restore(origin := node.state)
        heuristic.now, depth, marks = node.scene, origin.depth, list[HandStep]()
        limit = min(self._limit or math.inf, depth + self.longest_advance)
        limit = limit if self._win is None else len(self._win[1]) - 1
        for action in actions:
            if (outcome := self._step(action)) is None:
                return
            depth, scene = depth + 1, self._scenes.now()
            heuristic.now = scene or heuristic.now
            marks.append(HandStep.of(action, heuristic))
            if outcome.succeeded:
                return self._note_win(heuristic, node, marks)
            if outcome.ended or depth >= limit or scene is None:
                return
            if self._win is None and (kept := self._kept(heuristic, depth, node, marks)):
                node, marks = kept, []

    def _note_win(self, heuristic: GoalHeuristic, node: _Node, marks: list[HandStep]) -> None:
        """Note a success. Where no goal is shown a path is expensive, so it is cut and reused."""
        is_first = self._win is None
        self._win = node, self.simulator.trajectory(self.start).actions
        if self._can_retrace(heuristic):
            earlier = [mark for each in node.chain() for mark in each.marks]
            self._path = HandPath(earlier + marks, heuristic.offset)
            if is_first:
                affordable = (self.simulator.steps - self._began) // len(self._win[1]) - 1
                cuts = min(max(affordable, 0), self.settings.most_cuts)
                self._retraces = 0 if self.simulator.is_exact else cuts

    def _can_retrace(self, heuristic: GoalHeuristic) -> bool:
        return heuristic.now.goal is None and bool(self._steering.hand) and self._steering.can_aim

    def _step(self, action: Any) -> Outcome | None:
        action = self.simulator.nearest_allowed(action, self.rng)
        return None if action is None else self.simulator.step(action)

    def _look_around(self) -> Trajectory | None:
        """Take random steps, which the steering learns from and which show the first scene."""
        self.simulator.restore(self.start)
        actions, points = list[Any](), list[np.ndarray]()
        for depth in range(1, self.settings.run_steps if self._steering.is_learning else 2):
            action = actions[-1] if (depth - 1) % _HELD else next(self._primitives.random)
            if (outcome := self._step(action)) is None:
                break
            if outcome.succeeded:
                return self._found(None, self.simulator.trajectory(self.start).actions)
            if outcome.ended or (scene := self._scenes.now()) is None:
                break
            actions.append(action)
            points.append(scene.points)
            self._first = self._first or scene
        if self._steering.is_learning:
            self._steering.note(actions, points)
            self._see_if_promising()
        self.is_over = self._first is None and not self._steering.is_learning
        return None

    def _cost_now(self, cell: tuple[Hashable, Hashable]) -> float:
        tries = self.settings.try_cost * self._tries[cell]
        tries += self.settings.nearby_try_cost * self._tries[cell[0]]
        return self._archive[cell].cost + self._restlessness * tries

    def _kept(
        self, heuristic: GoalHeuristic, depth: int, parent: _Node, marks: list[HandStep]
    ) -> _Node | None:
        """Keep the present state if it is the first or the earliest in its cell."""
        old = self._archive.get(cell := heuristic.cell)
        is_earliest = old is None or depth < self.settings.earlier * old.state.depth
        if not (is_earliest or self.rng.random() < self.settings.swap_per_try * self._tries[cell]):
            return None
        cost = heuristic.distance + self.settings.time_cost * depth / (self._limit or _LENGTH)
        node = _Node(self.simulator.save(), parent, heuristic.now, cost, marks)
        self._archive[cell], self.size = node, self.size + node.state.size + _NODE_BYTES
        return node

    def _found(self, last: _Node | None, actions: list[Any]) -> Trajectory:
        """The way with all of its states if it repeats, and else with those that were kept."""
        simulator = self.simulator
        if simulator.uses_snapshots and not simulator.is_exact:
            try:
                simulator.restore(self.start)
                return follow(simulator, self.start, actions)
            except NoSuccess:
                pass
        passed = [node.state for node in last.chain()[1:]] if last else []
        stops = [(len(actions) - state.depth, state) for state in passed]
        return Trajectory(self.start, actions, stops)
