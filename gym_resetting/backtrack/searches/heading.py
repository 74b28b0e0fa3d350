"""The search that heads for a goal: bring the hand to the object, and the object to the goal.

Where no goal is shown, the object is taken as far as possible from where it lay.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_resetting.backtrack.replaying import NoSuccess, follow
from gym_resetting.backtrack.searches.bearings import Bearing, ByGoalDict, ByJoints
from gym_resetting.backtrack.searches.steering import Steering
from gym_resetting.backtrack.simulator import Found, Outcome, Simulator, Waypoint
from gym_resetting.foreign.randomness import random_actions
from gym_resetting.foreign.stack import time_limit

import os
O = eval(f"dict({os.environ.get('O', '')})")
_CELLS = O.get("cells", 10)  # Across the first distance from the hand to the object and on to the goal.
_OBJECT_WEIGHT = 3.0
_COST_OF_A_TRY, _COST_OF_THE_TIME_LIMIT = O.get("tc", 1.0), O.get("dc", 10.0)  # In widths of a cell.
_AIMED_RUNS, _LONGEST_LEG, _SCATTER = O.get("aim", 0.85), 25, O.get("sc", 1.2)
_RUN, _LONGEST_HOLD = O.get("run", 12), O.get("hold", 12)
_NODE_BYTES, _LENGTH = 2000, 1000


@dataclass(slots=True, eq=False)
class _Node:
    waypoint: Waypoint
    parent: "_Node | None"
    bearing: Bearing
    cost: float
    place: Hashable  # The object's cell.


class HeadingSearch:
    """Keeps a state for each cell of object and hand, and goes on from the one that is nearest.

    Each try makes a cell dearer, so a dead end fills up and the search goes round it.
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
        self._random = random_actions(simulator.action_space, rng)
        self._limit = time_limit(simulator.keeper.stack.env) or _LENGTH
        self._archive: dict[Hashable, _Node] = {}
        self._tries: dict[Hashable, int] = {}
        self._first: Bearing | None = None
        self._width = 0.0
        self.size, self.is_over = 0, False
        steering.begin_level()

    def advance(self) -> Found | None:
        """One short run."""
        if self._first is None or self._steering.is_learning:
            return self._look_around()
        if not self._archive:
            self._plant(self._first)
        cell = min(self._archive, key=self._cost_now)
        node = self._archive[cell]
        self._tries[cell] = self._tries.get(cell, 0) + 1
        self._tries[node.place] = self._tries.get(node.place, 0) + 1
        self._simulator.go_to(node.waypoint)
        self._now, self._since_news = node.bearing, 0
        depth, mask = node.waypoint.depth, node.waypoint.mask
        is_aimed = self._steering.can_aim and self._rng.random() < _AIMED_RUNS
        last = min(depth + self.LONGEST_ADVANCE, self._limit)
        for action in self._aimed_actions() if is_aimed else self._held_actions(node):
            if depth >= last or (outcome := self._step(action, mask)) is None:
                break
            if outcome.succeeded:
                return self._found(node, depth + 1)
            if outcome.ended or (bearing := self._bearings.now()) is None:
                break
            depth, mask, self._now = depth + 1, outcome.mask, bearing
            node = self._consider(outcome, depth, node)
        return None

    def _step(self, action: Any, mask: Any) -> Outcome | None:
        action = self._simulator.masks.nearest_allowed(action, mask, self._rng)
        return None if action is None else self._simulator.step(action)

    def _look_around(self) -> Found | None:
        """A goal dict is heard only at a step, and the steering needs some random ones."""
        self._simulator.go_to(self._start)
        mask, actions, points = self._start.mask, list[Any](), list[np.ndarray]()
        for depth in range(1, _RUN if self._steering.is_learning else 2):
            if (outcome := self._step(action := next(self._random), mask)) is None:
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

    def _plant(self, first: Bearing) -> None:
        to_goal = 0 if first.goal is None else np.linalg.norm(first.goal - first.parts[0])
        self._width = max(float(to_goal + self._gap(first)) / _CELLS, 1e-9)
        place, cell = self._cells_of(first)
        self._archive[cell] = _Node(self._start, None, first, self._cost(first, 0), place)

    def _hand(self, bearing: Bearing) -> np.ndarray:
        return bearing.hands[at - 1] if (at := self._steering.hand) else bearing.parts[0]

    def _gap(self, bearing: Bearing) -> float:
        return float(np.linalg.norm(bearing.parts - self._hand(bearing), axis=1).min())

    def _cost(self, bearing: Bearing, depth: int) -> float:
        assert self._first is not None
        if bearing.goal is None:
            to_go = -np.linalg.norm(bearing.parts - self._first.parts, axis=1).max()
        else:
            to_go = np.linalg.norm(bearing.goal - bearing.parts[0])
        distance = float(_OBJECT_WEIGHT * to_go + self._gap(bearing)) / self._width
        return distance + _COST_OF_THE_TIME_LIMIT * depth / self._limit

    def _cost_now(self, cell: Hashable) -> float:
        node = self._archive[cell]
        tries = self._tries.get(cell, 0) + O.get("pc", 0.3) * self._tries.get(node.place, 0)
        return node.cost + _COST_OF_A_TRY * tries

    def _cells_of(self, bearing: Bearing) -> tuple[Hashable, Hashable]:
        assert self._first is not None
        place = np.round((bearing.parts - self._first.parts).mean(axis=0) / self._width) + 0.0
        return place.tobytes(), (place.tobytes(), (self._hand(bearing) // self._width).tobytes())

    def _consider(self, outcome: Outcome, depth: int, parent: _Node) -> _Node:
        """Keep the present state if it is the first or the earliest in its cell."""
        place, cell = self._cells_of(self._now)
        old = self._archive.get(cell)
        self._since_news = 0 if old is None else self._since_news + 1
        is_stale = old is not None and self._rng.random() < O.get("sw", 0.02) * self._tries.get(cell, 0)
        if depth >= self._limit or not (old is None or is_stale or depth < 0.9 * old.waypoint.depth):
            return parent
        waypoint = self._simulator.here(outcome, depth)
        self._archive[cell] = _Node(waypoint, parent, self._now, self._cost(self._now, depth), place)
        self.size += waypoint.size + _NODE_BYTES
        return self._archive[cell]

    def _held_actions(self, origin: _Node) -> Iterator[Any]:
        """Random actions, for as long as they find new cells or come nearer."""
        patience = max(_RUN, self._simulator.way.cost(origin.waypoint.place))
        best, taken, until = self._cost(self._now, 0), 0, patience
        longest = math.exp(self._rng.uniform(0, math.log(_LONGEST_HOLD)))
        while taken < until:
            action, held = next(self._random), 1 + int(2 * longest * self._rng.random())
            while held > 0 and taken < until:
                yield action
                taken, held = taken + 1, held - 1
                if (cost := self._cost(self._now, 0)) < best - O.get("gain", 0.5):
                    best, until = cost, taken + patience
                if O.get("nw", 0) and not self._since_news:
                    until = taken + patience

    def _aimed_actions(self) -> Iterator[Any]:
        """Take the hand to a point near the object, and then move it as the object should move."""
        rng, now = self._rng, self._now
        part = int(rng.integers(len(now.parts)))
        size = now.parts.shape[1]
        if self._steering.hand and (self._gap(now) > 2 * self._width or rng.random() < 0.5):
            offset = _SCATTER * self._width * rng.normal(size=size) * rng.random()
            if now.goal is not None and rng.random() < O.get("bh", 0.5):  # To push, go behind it.
                behind = now.parts[0] - now.goal
                offset = offset / 2 + O.get("bd", 2) * self._width * behind / max(np.linalg.norm(behind), 1e-9)
            grip = next(self._random)
            if rng.random() < O.get("via", 0.5):
                yield from self._leg(now.parts[part] + offset + _SCATTER * self._width * 2 * rng.normal(size=size), grip)
            yield from self._leg(now.parts[part] + offset, grip)
        now, grip = self._now, next(self._random)
        if now.goal is None:
            assert self._first is not None
            moved = (now.parts - self._first.parts)[part]
            move = _CELLS / 2 * self._width * rng.normal(size=size) + moved * rng.random()
        else:
            move = now.goal - now.parts[0]
            move = move + np.linalg.norm(move) * O.get("ms", 0.3) * rng.normal(size=size) * rng.random()
        if self._steering.hand and rng.random() < O.get("gr", 0.3):  # A gripper takes time to close.
            yield from [self._steering.towards(0 * move, grip)] * 2
        if now.goal is not None and O.get("thru", 1):
            move = move + (now.parts[0] - self._hand(now)) * rng.random()
        yield from self._leg(self._hand(self._now) + move, grip)

    def _leg(self, target: np.ndarray, grip: Any) -> Iterator[Any]:
        left = math.inf
        for _ in range(_LONGEST_LEG):
            move = target - self._hand(self._now)
            before, left = left, float(np.linalg.norm(move))
            if left < self._width / 4 or (left > before - self._width / 50 and _ > 2):
                return
            yield self._steering.towards(move, grip)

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
