"""The states of one level that have been seen, and where each action has led from them."""

import collections
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field

from gym_resetting.backtrack.routes.trajectory import State, Stops
from gym_resetting.backtrack.search.simulator import Simulator
from gym_resetting.backtrack.views import Situation
from gym_resetting.interop.actions import flags_by_action

_NODE_BYTES = 3000


@dataclass(slots=True, eq=False)
class Node:
    """One state, with where each action that was tried has led."""

    state: State
    situation: Situation | None
    number: int  # In the order in which they were found.
    edges: dict[int, "Node | None"] = field(default_factory=dict)  # None: the episode ended.
    # In a stochastic env, a second try of an action may lead elsewhere.
    earlier_edges: list[tuple[int, "Node"]] = field(default_factory=list)

    def links(self) -> Iterator[tuple[int, "Node"]]:
        """Each action with each state that it has led to."""
        yield from ((action, to) for action, to in self.edges.items() if to is not None)
        yield from self.earlier_edges

    def link(self, action: int, successor: "Node | None") -> None:
        """Record a try. An earlier outcome stays known, since a way may pass through it."""
        before = self.edges.get(action)
        if before and before is not successor and (action, before) not in self.earlier_edges:
            self.earlier_edges.append((action, before))
        self.edges[action] = successor


class Graph:
    """The known part of one level. Actions are indices into `actions`.

    Attributes:
        wins: The action that succeeds, for each state where one is known.
        arrival: Where the last try has left the env, unless the episode ended.
    """

    def __init__(self, simulator: Simulator, start: State) -> None:
        self.simulator, self.actions, self.size = simulator, simulator.actions or [], 0
        self.nodes: dict[Hashable, Node] = {}
        self.wins: dict[Node, int] = {}
        self.arrival: tuple[Node, State] | None = None
        self.start = self.add(start)

    def add(self, state: State) -> Node:
        """Add the state that the env is in."""
        situation = self.simulator.features.situation()
        node = self.nodes[state.identity] = Node(state, situation, len(self.nodes))
        self.size += state.size + _NODE_BYTES
        return node

    def allowed(self, node: Node) -> Sequence[int]:
        if (mask := node.state.mask) is None:
            return range(len(self.actions))
        return flags_by_action(self.simulator.action_space, mask).nonzero()[0].tolist()

    def try_action(self, node: Node, action: int, origin: State | None = None) -> Node | None:
        """Take one step, from `origin` if given. Returns where it led, unless the episode ended."""
        simulator = self.simulator
        simulator.restore(origin or node.state)
        outcome = simulator.step(self.actions[action])
        successor = self.arrival = None
        if outcome.succeeded:
            self.wins[node] = action
            return None
        if not outcome.ended:
            state = simulator.save(identify=True)
            state.depth = node.state.depth + 1
            successor = self.nodes.get(state.identity)
            if successor is None:
                successor = self.add(state)
            elif self._is_better(state, successor.state):
                state.depth = min(state.depth, successor.state.depth)
                successor.state, self.size = state, self.size + state.size
                self._shorten_from(successor)
            self.arrival = successor, state
        node.link(action, successor)
        return successor

    def _is_better(self, new: State, old: State) -> bool:
        """Whether to keep the new copy of a state: it is nearer, or the env's clock is earlier.

        For a score, it has been paid more, or as much in fewer steps.
        """
        if self.simulator.by_score:
            return (round(new.pay.total, 9), -new.steps) > (round(old.pay.total, 9), -old.steps)
        has_more_time = self.simulator.features.has_own_clock and new.steps < old.steps
        return new.depth < old.depth or has_more_time

    def _shorten_from(self, origin: Node) -> None:
        """Pass a smaller depth on to the states beyond."""
        queue = collections.deque([origin])
        while queue:
            node = queue.popleft()
            for _, successor in node.links():
                if successor.state.depth > node.state.depth + 1:
                    successor.state.depth = node.state.depth + 1
                    queue.append(successor)

    def tries_by_breadth(self) -> Iterator[tuple[Node, int]]:
        """What a breadth-first search has yet to try. Make each try before asking for the next."""
        depths, queue = {self.start: 0}, [self.start]
        has_clock = self.simulator.features.has_own_clock
        for node in queue:
            for action in self.allowed(node):
                known, depth = node.edges.get(action), depths[node] + 1
                is_late = known is None or (known not in depths and known.state.steps > depth)
                if action not in node.edges or (has_clock and is_late):
                    yield node, action
                if (successor := node.edges.get(action)) and successor not in depths:
                    depths[successor] = depth
                    queue.append(successor)

    def distances(self) -> dict[Node, int]:
        """The fewest known steps to success from each state that has a way there."""
        sources = collections.defaultdict(list)
        for node in self.nodes.values():
            for _, successor in node.links():
                sources[successor].append(node)
        distances, queue = dict.fromkeys(self.wins, 1), collections.deque(self.wins)
        while queue:
            node = queue.popleft()
            for source in sources[node]:
                if source not in distances:
                    distances[source] = distances[node] + 1
                    queue.append(source)
        return distances

    def stops(self) -> Stops:
        """The states on all the shortest ways."""
        remaining = self.distances()
        length = remaining.get(self.start, math.inf)
        return [
            (distance, node.state)
            for node, distance in remaining.items()
            if node is not self.start and node.state.depth + distance <= length
        ]

    def shortest(self) -> list[tuple[Node, int]]:
        """One shortest way, as each state and its action. It is empty if none is known."""
        remaining, way, node = self.distances(), [], self.start
        while node in remaining and node not in self.wins:
            action, successor = next(
                (action, successor)
                for action, successor in node.links()
                if remaining.get(successor) == remaining[node] - 1
            )
            way.append((node, action))
            node = successor
        return [*way, (node, self.wins[node])] if node in self.wins else []
