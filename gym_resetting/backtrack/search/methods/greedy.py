"""The search that follows the rewards, or a heuristic, in an env with discrete states."""

import collections
import heapq
import itertools
from collections.abc import Hashable

import numpy as np

from gym_resetting.backtrack.routes.trajectory import State, Trajectory
from gym_resetting.backtrack.search.base import Search
from gym_resetting.backtrack.search.methods.graph import Graph, Node
from gym_resetting.backtrack.search.simulator import Simulator
from gym_resetting.backtrack.values import hash_of

_AT_ONCE = 16  # Tries from one state, before others like it have their turn.


class GreedySearch(Search):
    """For discrete envs. It tries each action once, from the state with the highest merit.

    Among equals, one that looks new comes first, and then the nearest, so that a way earns soon.
    It has a graph of its own, so a misleading reward cannot lead `GraphSearch` astray too.
    """

    longest_advance, follows_merit = 1, True
    is_general = needs_exact = False

    def suits(self, simulator: Simulator) -> bool:
        return simulator.is_discrete

    def begin(self, simulator: Simulator, start: State, rng: np.random.Generator) -> None:
        super().begin(simulator, start, rng)
        self.graph, self._kind = Graph(simulator, start), ""
        self._queue: list[tuple[bool, float, int, int, int, Node]] = []
        self._order = itertools.count()
        self._sightings: collections.Counter[Hashable] = collections.Counter()

    def advance(self) -> Trajectory | None:
        """Try one action. Returns the way there if that was a success."""
        graph = self.graph
        if self._kind != self.simulator.merit.kind:
            self._kind, self._queue = self.simulator.merit.kind, []
            self._sightings.clear()
            for node in graph.nodes.values():
                self._enqueue(node)
        if (choice := self._next_try()) is None:
            self.is_over = True
            return None
        known, size, successor = len(graph.nodes), graph.size, graph.try_action(*choice)
        if choice[0] in graph.wins:
            return self.simulator.trajectory(self.start, graph.stops())
        if successor is not None and len(graph.nodes) > known:
            self._enqueue(successor)
        elif successor is not None and graph.size > size and self.simulator.by_score:
            successor.edges.clear()  # It has been reached in a better way, and so will the next.
            self._enqueue(successor, is_new=False)
        self.size = graph.size
        return None

    def adopt(self, state: State) -> bool:
        if is_new := state.identity is not None and state.identity not in self.graph.nodes:
            self._enqueue(self.graph.add(state))
            self.is_over = False
        return is_new

    def _enqueue(self, node: Node, is_new: bool = True) -> None:
        state, merit = node.state, self.simulator.merit_of(node.state)
        view = merit, self.simulator.cell(state.observation) or hash_of(state.observation)
        # An env's notes, such as its last action, make one state into many that pay the same.
        seen = self._sightings[view] * is_new
        is_repeat = bool(seen) and self.simulator.merit.kind != "events"
        heapq.heappush(self._queue, (is_repeat, -merit, seen, state.steps, next(self._order), node))
        self._sightings[view] += 1
        self.best_merit = max(self.best_merit, merit)

    def _next_try(self) -> tuple[Node, int] | None:
        while self._queue:
            is_repeat, cost, seen, depth, number, node = self._queue[0]
            if untried := [
                action for action in self.graph.allowed(node) if action not in node.edges
            ]:
                if len(node.edges) % _AT_ONCE == _AT_ONCE - 1:
                    heapq.heapreplace(self._queue, (is_repeat, cost, seen + 1, depth, number, node))
                return node, untried[self.rng.integers(len(untried))]
            heapq.heappop(self._queue)
        return None
