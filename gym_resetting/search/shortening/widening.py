"""Breadth-first searches for a shorter way, each wider than the last.

A whole breadth-first search is often too expensive. So a state is passed over if every fact in it
has been met `width` times before, as in width-based planning (Lipovetzky and Geffner, 2012). The
width doubles until nothing that matters is passed over, or the effort is spent.
"""

import collections
from collections.abc import Hashable
from typing import Any

import numpy as np

from gym_resetting.search.jobs import Job
from gym_resetting.search.methods.graph import Graph, Node
from gym_resetting.search.replaying import steps_to_success
from gym_resetting.search.shortening.effort import Effort
from gym_resetting.spaces.values import hash_of, numbers_in

_GOOD_ENOUGH = 1.1  # Times a length that no way can beat.
_MOST_WIDTH, _SLOTS = 2**20, 2**20 - 3


class Widening:
    """Shortens `best`, a list of actions that has been seen to succeed from the graph's start."""

    def __init__(self, graph: Graph, actions: list[Any], effort: Effort) -> None:
        self.best, self.is_good_enough = actions, False
        self._graph, self._effort, self._width = graph, effort, 1
        self._start = graph.start.state
        self._failed: set[tuple[int, ...]] = set()
        self._indices = {hash_of(action): index for index, action in enumerate(graph.actions)}
        self._idle: dict[Hashable, bool] = {}
        effort.note(len(actions))

    def take_shortest_known(self) -> Job[None]:
        """Take the graph's shortest way if it replays. States that pass for one may differ."""
        way = tuple(action for _, action in self._graph.shortest())
        if 0 < len(way) < len(self.best) and way not in self._failed:
            actions = [self._graph.actions[action] for action in way]
            if steps := (yield from steps_to_success(self._graph.simulator, self._start, actions)):
                self.best = actions[:steps]
                self._effort.note(steps)
            else:
                self._failed.add(way)

    def enter(self, actions: list[Any]) -> Job[None]:
        """Put a way that was found by other means into the graph."""
        self.best = min(self.best, actions, key=len)
        graph, node = self._graph, self._graph.start
        for action in (self._indices[hash_of(action)] for action in actions):
            if graph.wins.get(node) == action or not self._effort.allows():
                break
            known = node.edges.get(action)
            yield from self._room_to_try(node)
            if (successor := known or graph.try_action(node, action)) is None:
                break
            node = successor
        yield from self.take_shortest_known()

    def _room_to_try(self, node: Node) -> Job[None]:
        simulator = self._graph.simulator
        return simulator.room_for(1 + simulator.restore_cost(node.state))

    @property
    def can_go_on(self) -> bool:
        has_room = self._graph.size < self._effort.most_bytes and self._width <= _MOST_WIDTH
        return has_room and not self.is_good_enough and self._effort.allows()

    def widen(self) -> Job[None]:
        """One breadth-first search at the present width."""
        graph, way = self._graph, {node: None for node, _ in self._graph.shortest()}
        novelty = _Novelty(graph.start, next(reversed(way), graph.start), self._width)
        parents: dict[Node, tuple[Node, int] | None] = {graph.start: None}
        layer, least = [graph.start], len(self.best)  # No way is shorter than `least`.
        for depth in range(len(self.best) - 1):
            following = []
            for node in layer:
                wanted = novelty.admits(node) or node in way
                is_expanded = wanted and (yield from self._expand(node, depth, parents))
                if not is_expanded and self._untried(node):
                    least = min(least, depth + 1)
                for action, successor in node.edges.items():
                    if successor is not None and successor not in parents:
                        parents[successor] = node, action
                        following.append(successor)
            if not self.can_go_on or any(node in graph.wins for node in layer):
                least = min(least, depth + 1)
                break
            layer = following
        before = len(self.best)
        yield from self.take_shortest_known()
        self.is_good_enough = len(self.best) <= _GOOD_ENOUGH * least
        self._width *= 2 if len(self.best) == before else 1

    def _untried(self, node: Node) -> list[int]:
        return [a for a in self._graph.allowed(node) if a not in node.edges]

    def _expand(self, node: Node, depth: int, parents: dict[Node, Any]) -> Job[bool]:
        """Try the untried actions of a node. Returns whether there was effort left for all."""
        graph = self._graph
        if graph.simulator.features.has_own_clock and node.state.steps > depth:
            yield from self._room_to_try(node)
            self._wind_back_clock(node, parents)
        for action in self._untried(node):
            if node in graph.wins:
                break
            if not self.can_go_on:
                return False
            yield from self._room_to_try(node)
            key = node.situation and (node.situation.at_hand, action)
            if key and self._idle.get(key):
                node.edges[action] = node
            elif (successor := graph.try_action(node, action)) and key:
                self._idle[key] = successor is node
        return True

    def _wind_back_clock(self, node: Node, parents: dict[Node, Any]) -> None:
        """Reach the node again by the shortest way, and forget endings that may be time limits."""
        node.edges = {action: to for action, to in node.edges.items() if to is not None}
        parent, action = parents[node]
        self._graph.try_action(parent, action)
        parent.edges[action] = node


class _Novelty:
    """Counts facts, apart for each number of ways in which a state resembles the last one."""

    def __init__(self, first: Node, last: Node, width: int) -> None:
        self._width = width
        self._counts = np.zeros(_SLOTS, np.int32)
        self._situations: collections.Counter[Hashable] = collections.Counter()
        self._last = numbers_in(last.state.observation)
        start = numbers_in(first.state.observation)
        self._changed = start != self._last if start.shape == self._last.shape else False

    def admits(self, node: Node) -> bool:
        """Whether some fact of the node has been met fewer than `width` times."""
        if node.situation is not None:
            self._situations[node.situation] += 1
            return self._situations[node.situation] <= self._width
        numbers = numbers_in(node.state.observation)
        comparable = numbers.shape == self._last.shape
        stage = int(((numbers == self._last) & self._changed).sum()) if comparable else 0
        places = np.arange(len(numbers)) * 7919 + stage * 104_729
        facts = (numbers.view(np.int64) % _SLOTS * 31 + places) % _SLOTS
        is_new = not len(facts) or self._counts[facts].min() < self._width
        self._counts[facts] += is_new
        return bool(is_new)
