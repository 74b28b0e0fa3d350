"""The search for envs with discrete states and actions: best first, each action tried once."""

import collections
import heapq
import itertools
import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gym_resetting.foreign.values import numbers_in
from gym_resetting.wrappers.backtrack.hunches import Hunches, features_of
from gym_resetting.wrappers.backtrack.schedule import Route
from gym_resetting.wrappers.backtrack.simulator import Simulator, Waypoint

_NODE_BYTES = 3000
_PASSES, _MOST_LESSONS = 3, 1500
_STALE = 0.3  # A cost that has risen by this much since it was queued is queued again.
# An unknown env may keep notes, such as its last action, that make one state into many. So there
# an action is put off if it has been tried from a state that looks the same.
_WEIGHT_OF_REPEATS = 4.0
_FRUITLESS_ROUNDS = 3  # Of trying every action again. With chance, a second try may go elsewhere.
_TRIES_TO_TELL, _MOST_NEW_VIEWS = 500, 0.65  # In a graph, many tries lead to what is known.
_DETOUR, _DETOUR_EXTRA = 1.5, 8  # How much longer than the shortest a replayed way may grow.


@dataclass(slots=True, eq=False)
class _Node:
    waypoint: Waypoint
    features: np.ndarray
    familiarity: float
    tries: np.ndarray  # Of each action, shared by all the states that look like this one.
    edges: dict[int, "_Node | None"] = field(default_factory=dict)  # None: the episode ended.


class GraphSearch:
    """The next try is the one from the least familiar state that the hunches like best."""

    LONGEST_ADVANCE = 1
    has_stalled = False

    def __init__(
        self,
        simulator: Simulator,
        start: Waypoint,
        actions: list[Any],
        hunches: Hunches,
        rng: np.random.Generator,
    ) -> None:
        self.size, self.is_exhausted, self._tried = 0, False, 0
        self._simulator, self._actions, self._hunches, self._rng = simulator, actions, hunches, rng
        self._nodes: dict[Hashable, _Node] = {}
        self._sightings: collections.Counter[Hashable] = collections.Counter()
        self._untried: list[tuple[float, int, _Node, int]] = []
        self._order = itertools.count(0, -1)  # The newest wins a tie.
        self._tries: dict[Hashable, np.ndarray] = {}
        self._repeats = 0 if simulator.keeper.stack.is_all_known else _WEIGHT_OF_REPEATS
        self._rounds = 0  # Since the last new state.
        self._present: tuple[_Node, Waypoint] | None = None
        self._taken_early: set[tuple[_Node, int]] = set()
        simulator.go_to(start)
        self._start = self._add(simulator.identity_here(start.observation), start)

    @property
    def finds_no_graph(self) -> bool:
        """A continuous state may repeat too, as at a wall, and so pass for a discrete one."""
        places = self._simulator.places
        in_doubt = self._tried == _TRIES_TO_TELL and not (places.are_whole or places.look_discrete)
        return in_doubt and len(self._tries) > _MOST_NEW_VIEWS * self._tried

    def advance(self) -> Route | None:
        """Try one action. Returns the route if that was a success."""
        if (choice := self._free_try() or self._most_promising()) is None:
            self.is_exhausted = True
            return None
        simulator, (node, origin, action) = self._simulator, choice
        simulator.go_to(origin)
        node.tries[action] += 1
        self._tried += 1
        outcome = simulator.step(self._actions[action])
        if outcome.succeeded:
            return self._route(node, action)
        successor = self._present = None
        if not outcome.ended:
            waypoint = simulator.here(outcome, node.waypoint.depth + 1, identify=True)
            successor = self._nodes.get(waypoint.identity)
            if successor is None:
                successor = self._add(waypoint.identity, waypoint)
            elif waypoint.depth < successor.waypoint.depth:
                successor.waypoint, self.size = waypoint, self.size + waypoint.size
                self._shorten_from(successor)
            self._present = successor, waypoint
        node.edges[action] = successor
        self._hunches.note_effect(node.features, action, successor is not node)
        return None

    def _add(self, identity: Hashable, waypoint: Waypoint) -> _Node:
        numbers = numbers_in(waypoint.observation)
        view = self._simulator.users_cell(waypoint.observation) or hash(numbers.tobytes())
        facets = [view, *self._simulator.places.facets()]
        familiarity = sum(math.log1p(self._sightings[facet]) for facet in facets)
        self._sightings.update(facets)
        tries = self._tries.setdefault(tuple(facets), np.zeros(len(self._actions)))
        node = self._nodes[identity] = _Node(waypoint, features_of(numbers), familiarity, tries)
        self.size += waypoint.size + _NODE_BYTES + node.features.nbytes
        self._rounds = 0
        self._enqueue(node)
        return node

    def _allowed(self, node: _Node) -> list[int]:
        mask, allows = node.waypoint.mask, self._simulator.masks.allows
        return [index for index, action in enumerate(self._actions) if allows(action, mask)]

    def _cost(self, node: _Node, action: int | slice, is_present: bool = False) -> np.ndarray:
        going_back = 0 if is_present else self._simulator.way.cost(node.waypoint.place)
        cost = node.familiarity + math.log1p(going_back) + self._hunches.cost(node.features, action)
        return cost + self._repeats * np.log1p(node.tries[action]) if self._repeats else cost

    def _enqueue(self, node: _Node) -> None:
        costs = self._cost(node, slice(None)).tolist()
        for action in self._allowed(node):
            heapq.heappush(self._untried, (costs[action], next(self._order), node, action))

    def _free_try(self) -> tuple[_Node, Waypoint, int] | None:
        """Where going back costs steps, a try from the present state has none to pay."""
        if self._present is None:
            return None
        (node, waypoint), cost = self._present, self._simulator.way.cost
        if not 0 < cost(waypoint.place) <= _DETOUR * node.waypoint.depth + _DETOUR_EXTRA:
            return None
        if not (untried := [action for action in self._allowed(node) if action not in node.edges]):
            return None
        costs = self._cost(node, slice(None), is_present=True)
        action = untried[int(costs[untried].argmin())]
        if self._untried and costs[action] > self._untried[0][0]:
            return None
        self._taken_early.add((node, action))
        return node, waypoint, action

    def _most_promising(self) -> tuple[_Node, Waypoint, int] | None:
        while self._untried or self._another_round():
            old, order, node, action = heapq.heappop(self._untried)
            if (node, action) in self._taken_early:
                self._taken_early.remove((node, action))
            elif (cost := float(self._cost(node, action))) < old + _STALE:
                return node, node.waypoint, action
            else:
                heapq.heappush(self._untried, (cost, order, node, action))
        return None

    def _another_round(self) -> bool:
        self._rounds += 1
        # A replay meets the same noise each time, so a second try would show nothing.
        if self._rounds <= _FRUITLESS_ROUNDS and self._simulator.keeper.uses_snapshots:
            for node in self._nodes.values():
                self._enqueue(node)
        return bool(self._untried)

    def _shorten_from(self, origin: _Node) -> None:
        queue = collections.deque([origin])
        while queue:
            node = queue.popleft()
            for successor in filter(None, node.edges.values()):
                if successor.waypoint.depth > node.waypoint.depth + 1:
                    successor.waypoint.depth = node.waypoint.depth + 1
                    queue.append(successor)

    def _route(self, last: _Node, winning_action: int) -> Route:
        remaining = self._distances_to(last)
        lessons = [(last.features, winning_action, True)] + [
            (
                node.features,
                action,
                successor is not None and remaining.get(successor, math.inf) < distance,
            )
            for node, distance in remaining.items()
            for action, successor in node.edges.items()
        ]
        for _ in range(_PASSES):
            for index in self._rng.permutation(len(lessons))[:_MOST_LESSONS]:
                self._hunches.note_progress(*lessons[index])
        length = remaining.get(self._start, math.inf)
        shortest = [
            (distance, node.waypoint)
            for node, distance in remaining.items()
            if node is not self._start and node.waypoint.depth + distance <= length
        ]
        return Route(shortest, self._start.waypoint, self._simulator.actions_so_far())

    def _distances_to(self, last: _Node) -> dict[_Node, int]:
        """The fewest known steps to success from each state that has a way there."""
        sources = collections.defaultdict(list)
        for node in self._nodes.values():
            for successor in node.edges.values():
                sources[successor].append(node)
        distances, queue = {last: 1}, collections.deque([last])
        while queue:
            node = queue.popleft()
            for source in sources[node]:
                if source not in distances:
                    distances[source] = distances[node] + 1
                    queue.append(source)
        return distances
