"""The search for envs with discrete states and actions: best first, each action tried once."""

import collections
import heapq
import itertools
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.backtrack.goals import Goal
from gym_resetting.backtrack.searches.graph import Graph, Node
from gym_resetting.backtrack.searches.hunches import Hunches, features_of
from gym_resetting.backtrack.searches.stages import Stages
from gym_resetting.backtrack.simulator import Simulator, State, Trajectory
from gym_resetting.spaces.values import numbers_in

_PASSES, _MOST_LESSONS = 3, 1500
_STALE = 0.3  # A cost that has risen by this much since it was queued is queued again.
# An unknown env may keep notes, such as its last action, that make one state into many, and so
# does chance in an exact search. There an action is put off if it has been tried from a state that
# looks the same.
_WEIGHT_OF_REPEATS = 4.0
_FRUITLESS_ROUNDS = 3  # Of trying every action again. With chance, a second try may go elsewhere.
_TRIES_TO_TELL, _MOST_NEW_VIEWS = 500, 0.65  # In a graph, many tries lead to what is known.
_TRIES_BEFORE_STAGES, _TRIES_BEFORE_BREADTH = 200, 1000
_IDLE = 0.1  # With less of a chance to change anything, an action is left to the other tries.
_WEIGHT_OF_GOAL = 20.0
_DETOUR, _DETOUR_EXTRA = 1.5, 8  # How much longer than the shortest a replayed way may grow.

_Try = tuple[Node, State, int]


class _Look(NamedTuple):
    features: np.ndarray
    familiarity: float
    tries: np.ndarray  # Of each action, shared by all the states that look like this one.
    stage: int


class GraphSearch:
    """The next try is the one from the least familiar state that the hunches like best."""

    LONGEST_ADVANCE = 1
    has_stalled = False

    def __init__(
        self,
        simulator: Simulator,
        start: State,
        actions: list[Any],
        hunches: Hunches,
        rng: np.random.Generator,
    ) -> None:
        self.graph = Graph(simulator, start, actions)
        self.is_exhausted, self._tried, self._bytes = False, 0, 0
        self._simulator, self._start, self._hunches, self._rng = simulator, start, hunches, rng
        self._looks: dict[Node, _Look] = {}
        self._sightings: collections.Counter[Hashable] = collections.Counter()
        self._untried: list[tuple[float, int, Node, int]] = []
        self._order = itertools.count(0, -1)  # The newest wins a tie.
        self._tries: dict[Hashable, np.ndarray] = {}
        self._repeats = 0 if simulator.backend.stack.is_all_known else _WEIGHT_OF_REPEATS
        self._first_distance = 0.0
        self._rounds = 0  # Since the last new state.
        self._taken_early: set[tuple[Node, int]] = set()
        self._by_breadth = self.graph.tries_by_breadth()
        # In MiniGrid rare places lead the way, and a replay would pay for every jump.
        self._uses_breadth = not self.graph.knows_situations and simulator.backend.uses_snapshots
        self._stages, self._in_stages = Stages(), list[tuple[int, int, Node, int]]()
        self._meet(self.graph.start)

    @property
    def size(self) -> int:
        return self.graph.size + self._bytes + self._stages.size

    @property
    def reach(self) -> str:
        return f"{len(self.graph.nodes):,} states"

    @property
    def finds_no_graph(self) -> bool:
        """A continuous state may repeat too, as at a wall, and so pass for a discrete one."""
        places = self._simulator.places
        in_doubt = self._tried == _TRIES_TO_TELL and not (places.are_whole or places.look_discrete)
        return in_doubt and len(self._tries) > _MOST_NEW_VIEWS * self._tried

    def advance(self) -> Trajectory | None:
        """Try one action. Returns the way there if that was a success."""
        choice = self._free_try() or self._staged() or self._nearest() or self._most_promising()
        if choice is None:
            self.is_exhausted = True
            return None
        node, origin, action = choice
        self._looks[node].tries[action] += 1
        self._tried += 1
        size = self.graph.size
        successor = self.graph.try_action(node, action, origin)
        if node in self.graph.wins:
            self._learn_from_success(node, action)
            return Trajectory(self._start, self._simulator.actions_so_far(), self.graph.stops())
        if successor is not None and successor not in self._looks:
            self._meet(successor, self._looks[node].stage, self._simulator.goals.latest)
        elif self.graph.size > size and self._simulator.places.has_own_clock:
            self._rounds = 0  # A state now has more time left, which may be enough.
        self._hunches.note_effect(self._looks[node].features, action, successor is not node)
        return None

    def adopt(self, waypoint: State) -> bool:
        """Take on the present state, which another search has reached, if it is new."""
        if is_new := waypoint.identity not in self.graph.nodes:
            self._meet(self.graph.add(waypoint))
        return is_new

    def promising(self) -> State:
        return self._untried[0][2].waypoint if self._untried else self._start

    def _meet(self, node: Node, stage: int = 0, goal: Goal | None = None) -> None:
        observation = node.waypoint.observation
        if node.waypoint.has_drawn_since(self._start):
            self._repeats = _WEIGHT_OF_REPEATS
        numbers = numbers_in(observation)
        view = self._simulator.users_cell(observation) or hash(numbers.tobytes())
        facets = [view, *self._simulator.places.facets()]
        familiarity = sum(math.log1p(self._sightings[facet]) for facet in facets)
        self._sightings.update(facets)
        tries = self._tries.setdefault(tuple(facets), np.zeros(len(self.graph.actions)))
        if goal is not None:
            self._first_distance = self._first_distance or goal.distance or 1.0
            familiarity += _WEIGHT_OF_GOAL * (goal.distance / self._first_distance - 1)
        places, is_news = self._simulator.places, False
        if self._uses_breadth and (reading := places.reading(node.waypoint.checkpoint.saved)):
            stage, is_news = self._stages.place(reading, view, stage)
        look = self._looks[node] = _Look(features_of(numbers), familiarity, tries, stage)
        for action in self.graph.allowed(node) if is_news else ():
            heapq.heappush(self._in_stages, (-stage, next(self._order), node, action))
        self._bytes += look.features.nbytes
        self._rounds = 0
        self._enqueue(node)

    def _cost(self, node: Node, action: int | slice, is_present: bool = False) -> np.ndarray:
        features, familiarity, tries, _ = self._looks[node]
        restorers = 0 if is_present else self._simulator.restorer.cost(node.waypoint.checkpoint)
        cost = familiarity + math.log1p(restorers) + self._hunches.cost(features, action)
        return cost + self._repeats * np.log1p(tries[action]) if self._repeats else cost

    def _enqueue(self, node: Node) -> None:
        costs = self._cost(node, slice(None)).tolist()
        for action in self.graph.allowed(node):
            heapq.heappush(self._untried, (costs[action], next(self._order), node, action))

    def _free_try(self) -> _Try | None:
        """Where going back costs steps, a try from the present state has none to pay."""
        if self.graph.arrival is None:
            return None
        (node, waypoint), cost = self.graph.arrival, self._simulator.restorer.cost
        if not 0 < cost(waypoint.checkpoint) <= _DETOUR * node.waypoint.depth + _DETOUR_EXTRA:
            return None
        if not (untried := [a for a in self.graph.allowed(node) if a not in node.edges]):
            return None
        costs = self._cost(node, slice(None), is_present=True)
        action = untried[int(costs[untried].argmin())]
        if self._untried and costs[action] > self._untried[0][0]:
            return None
        self._taken_early.add((node, action))
        return node, waypoint, action

    def _staged(self) -> _Try | None:
        """Once there are stages, the latest that has something new gets half of the tries."""
        if not self._stages.latest or self._tried < _TRIES_BEFORE_STAGES or self._tried % 4 < 2:
            return None
        while self._in_stages:
            *_, node, action = heapq.heappop(self._in_stages)
            chance = self._hunches.chance_of_change(self._looks[node].features, action)
            if action not in node.edges and chance > _IDLE:
                self._taken_early.add((node, action))
                return node, node.waypoint, action
        return None

    def _nearest(self) -> _Try | None:
        """Where mistakes are for good, as in Sokoban, the promising tries get lost among them.

        So a search that takes long gives every other try to the states nearest the start.
        """
        if self._tried < _TRIES_BEFORE_BREADTH or self._tried % 2 or not self._uses_breadth:
            return None
        if (choice := next(self._by_breadth, None)) is None:
            return None
        node, action = choice
        if action not in node.edges:
            self._taken_early.add(choice)
        return node, node.waypoint, action

    def _most_promising(self) -> _Try | None:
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
        if self._rounds <= _FRUITLESS_ROUNDS and self._simulator.backend.uses_snapshots:
            for node in self.graph.nodes.values():
                self._enqueue(node)
        return bool(self._untried)

    def _learn_from_success(self, last: Node, winning_action: int) -> None:
        remaining = self.graph.distances()
        lessons = [(self._looks[last].features, winning_action, True)] + [
            (
                self._looks[node].features,
                action,
                successor is not None and remaining.get(successor, math.inf) < distance,
            )
            for node, distance in remaining.items()
            for action, successor in node.edges.items()
        ]
        for _ in range(_PASSES):
            for index in self._rng.permutation(len(lessons))[:_MOST_LESSONS]:
                self._hunches.note_progress(*lessons[index])
