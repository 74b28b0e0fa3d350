"""The search for envs with discrete states and actions: best first, each action tried once."""

import collections
import heapq
import itertools
import math
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from gym_resetting.foreign.snapshots.places import numbers_in
from gym_resetting.wrappers.backtrack.hunches import Hunches, features_of
from gym_resetting.wrappers.backtrack.schedule import Route
from gym_resetting.wrappers.backtrack.simulator import Simulator, Waypoint

_NODE_BYTES = 3000
_PASSES, _MOST_LESSONS = 3, 1500
_STALE = 0.3  # A cost that has risen by this much since it was queued is queued again.


@dataclass(slots=True, eq=False)
class _Node:
    waypoint: Waypoint
    features: np.ndarray
    familiarity: float
    edges: dict[int, "_Node | None"] = field(default_factory=dict)  # None: the episode ended.


class GraphSearch:
    """The next try is the one from the least familiar state that the hunches like best."""

    LONGEST_ADVANCE = 1

    def __init__(
        self, simulator: Simulator, start: Waypoint, hunches: Hunches, rng: np.random.Generator
    ) -> None:
        self.size = 0
        self._simulator, self._hunches, self._rng = simulator, hunches, rng
        self._nodes: dict[Hashable, _Node] = {}
        self._sightings: collections.Counter[Hashable] = collections.Counter()
        self._untried: list[tuple[float, int, _Node, int]] = []
        self._order = itertools.count(0, -1)  # The newest wins a tie.
        simulator.go_to(start)
        self._start = self._add(simulator.places.identity(start.saved.observation), start)

    def advance(self) -> Route | None:
        """Try one action. Returns the route if that was a success."""
        simulator, (node, action) = self._simulator, self._most_promising()
        simulator.go_to(node.waypoint)
        observation, info, succeeded, ended = simulator.step(
            int(simulator.action_space.start) + action
        )
        if succeeded:
            return self._route(node, action)
        successor, depth = None, node.waypoint.depth + 1
        if not ended:
            identity = simulator.places.identity(observation)
            successor = self._nodes.get(identity)
            if successor is None:
                successor = self._add(identity, simulator.here(observation, info, depth))
            elif depth < successor.waypoint.depth:
                successor.waypoint = simulator.here(observation, info, depth)
                self._shorten_from(successor)
        node.edges[action] = successor
        self._hunches.note_effect(node.features, action, successor is not node)
        return None

    def _add(self, identity: Hashable, waypoint: Waypoint) -> _Node:
        observation = waypoint.saved.observation
        numbers = numbers_in(observation)
        view = self._simulator.users_cell(observation) or hash(numbers.tobytes())
        facets = [view, *self._simulator.places.facets(observation)]
        familiarity = sum(math.log1p(self._sightings[facet]) for facet in facets)
        self._sightings.update(facets)
        node = self._nodes[identity] = _Node(waypoint, features_of(numbers), familiarity)
        self.size += waypoint.saved.size + _NODE_BYTES
        self._enqueue(node)
        return node

    def _enqueue(self, node: _Node) -> None:
        costs = node.familiarity + self._hunches.cost(node.features, slice(None))
        for action, cost in enumerate(costs.tolist()):
            heapq.heappush(self._untried, (cost, next(self._order), node, action))

    def _most_promising(self) -> tuple[_Node, int]:
        if not self._untried:  # In an env with chance, a second try may go elsewhere.
            for node in self._nodes.values():
                self._enqueue(node)
        while True:
            old, order, node, action = heapq.heappop(self._untried)
            cost = node.familiarity + float(self._hunches.cost(node.features, action))
            if cost < old + _STALE:
                return node, action
            heapq.heappush(self._untried, (cost, order, node, action))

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
        return Route(shortest)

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
