"""The search for envs with discrete states and actions: best first, each action tried once."""

import collections
import heapq
import itertools
import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gym_resetting.foreign.snapshots.places import numbers_in
from gym_resetting.wrappers.backtrack.hunches import Hunches, features_of
from gym_resetting.wrappers.backtrack.knobs import K
from gym_resetting.wrappers.backtrack.route import Route
from gym_resetting.wrappers.backtrack.simulator import Simulator, Waypoint

_NODE_BYTES = 2000


@dataclass(slots=True, eq=False)
class _Node:
    waypoint: Waypoint
    features: np.ndarray
    familiarity: float
    edges: dict[int, "_Node | None"] = field(default_factory=dict)  # None: the episode ended.


class GraphSearch:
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
        space: Any = simulator.action_space
        observation, info, succeeded, ended = simulator.step(int(space.start) + action)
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
        familiarity = K.view * math.log1p(self._sightings[view]) + K.depth * waypoint.depth
        self._sightings[view] += 1
        for facet in self._simulator.places.facets(observation):
            familiarity += K.facet * math.log1p(self._sightings[facet])
            self._sightings[facet] += 1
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
            if cost < old + 0.3:  # Or else the hunches have turned against it since.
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
            (node.features, action, remaining.get(successor, math.inf) < distance)
            for node, distance in remaining.items()
            for action, successor in node.edges.items()
        ]
        for _ in range(K.epochs):
            for index in self._rng.permutation(len(lessons))[:1500]:
                self._hunches.note_progress(*lessons[index])
        if self._start not in remaining:
            return Route([(d, node.waypoint) for node, d in remaining.items()])
        length = remaining[self._start]
        return Route(
            [
                (distance, node.waypoint)
                for node, distance in remaining.items()
                if node is not self._start
                and distance < length
                and node.waypoint.depth + distance <= length * (1 + K.off)
            ]
        )

    def _distances_to(self, last: _Node) -> dict[_Node | None, int]:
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
