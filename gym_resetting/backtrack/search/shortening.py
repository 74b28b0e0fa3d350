"""Choosing how to shorten a way.

A whole breadth-first search is often too expensive. So a state is passed over if every fact in it
has been met `width` times before, as in width-based planning (Lipovetzky and Geffner, 2012). The
width doubles until nothing that matters is passed over, or the effort is spent.
"""

import collections
import contextlib
import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_resetting.backtrack.going_back import CannotRestore
from gym_resetting.backtrack.routes.trajectory import State, Trajectory
from gym_resetting.backtrack.search.driver import Driver
from gym_resetting.backtrack.search.jobs import Job
from gym_resetting.backtrack.search.methods.graph import Graph, Node
from gym_resetting.backtrack.search.replaying import steps_to_success
from gym_resetting.backtrack.search.simulator import Simulator
from gym_resetting.backtrack.values import hash_of
from gym_resetting.interop.randomness import random_actions
from gym_resetting.interop.values import numbers_in
from gym_resetting.snapshots.restorers import OutOfSteps

_LEAST_GAIN = 0.05  # As a share of the length.
_MORE_TO_FIT = 4


@dataclass(eq=False)
class Effort:
    """Says when to stop: once `patience` steps have gained little, or at the step `deadline`.

    Attributes:
        must_fit: While the way is longer, any gain counts, and there is more patience.
        enough: It stops at this length.
        most_bytes: For the graph of states.
    """

    simulator: Simulator
    patience: float
    deadline: float
    most_bytes: int
    must_fit: float = math.inf
    enough: int = 0

    def __post_init__(self) -> None:
        self._length = self._at_last_gain = math.inf
        self._gained_at = self.simulator.steps

    def note(self, length: int) -> None:
        least_gain = 0 if self._length > self.must_fit else _LEAST_GAIN
        self._length = min(length, self._length)
        if length < (1 - least_gain) * self._at_last_gain:
            self._at_last_gain, self._gained_at = length, self.simulator.steps

    def allows(self, steps: int = 1) -> bool:
        patience = self.patience * (_MORE_TO_FIT if self._length > self.must_fit else 1)
        until = min(self._gained_at + patience, self.deadline)
        return self._length > self.enough and self.simulator.steps + steps <= until


_STATES = 50  # Along the way, from which edits are tried.
_LONGEST_LOOP, _ALIKE, _MOST_MISSES = 64, 0.15, 12


class Editor:
    """Edits `best`, always a list of actions that has been seen to succeed from `start`."""

    def __init__(
        self, simulator: Simulator, start: State, actions: list[Any], rng: np.random.Generator
    ) -> None:
        self.best = actions
        self._simulator, self._rng = simulator, rng
        self._random = random_actions(simulator.action_space, rng)
        self._states = [start]

    def cut_each_stretch(self, effort: Effort, longest: int) -> Job[None]:
        """Leave out each stretch of up to `longest` steps, from the end, where it is cheap."""
        at = len(self.best) - 1
        while at >= 0 and effort.allows(len(self.best)):
            for span in range(1, min(longest, len(self.best) - at - 1) + 1):
                rest = self.best[at + span :]
                if effort.allows(len(self.best)) and (yield from self._try(at, rest)):
                    effort.note(len(self.best))
                    break
            at = min(at, len(self.best)) - 1

    def cut_loops(self, effort: Effort) -> Job[None]:
        """Leave out the stretches whose two ends look most alike, such as those of idling."""
        effort.note(len(self.best))
        while effort.allows(2 * len(self.best)):
            for at, span in (yield from self._loops())[:_MOST_MISSES]:
                if not effort.allows(len(self.best)):
                    return
                if (yield from self._try(at, self.best[at + span :])):
                    effort.note(len(self.best))
                    break
            else:
                return

    def _loops(self) -> Job[list[tuple[int, int]]]:
        """Where each begins, and its length. The long ones with the nearest ends come first."""
        simulator, locate = self._simulator, self._simulator.features.coordinates
        yield from simulator.room_for(len(self.best))
        simulator.restore(self._states[0])
        rows = [[*locate(self._states[0].observation), 0.0]]
        for outcome in simulator.play(self.best[:-1], lambda _: True):
            rows.append([*locate(outcome.observation), simulator.pay.gains])
        points = np.nan_to_num(rows, posinf=0, neginf=0)
        gains, points = points[:, -1], points / np.maximum(np.ptp(points, axis=0), 1e-9)
        loops = []
        for span in range(1, min(_LONGEST_LOOP, len(points))):
            gaps = abs(points[span:] - points[:-span]).max(axis=1)
            gaps[gains[span:] != gains[:-span]] = math.inf
            if gaps[at := int(gaps.argmin())] < _ALIKE:
                loops.append((span / (gaps[at] + _ALIKE / 10), at, span))
        return [(at, span) for _, at, span in sorted(loops, reverse=True)]

    def edit_at_random(self, effort: Effort) -> Job[None]:
        """Try random edits for as long as the effort allows."""
        effort.note(len(self.best))
        while len(self.best) > 1 and effort.allows(2 * len(self.best)):
            at = int(self._rng.integers(len(self.best) - 1))
            if (yield from self._try(at, self._edited_from(at))):
                effort.note(len(self.best))

    def _edited_from(self, at: int) -> list[Any]:
        """The rest of the way, with a stretch left out or one action held for some of it."""
        rng, old = self._rng, self.best
        span = int(math.exp(rng.uniform(0, math.log(len(old) - at + 1))))
        kind = rng.integers(4)
        before, after = old[max(at - 1, 0)], old[min(at + span, len(old) - 1)]
        held = (None, before, after, next(self._random))[kind]
        steps = 0 if kind == 0 else int(rng.integers(span // 3, span)) + 1
        new = [held] * steps + old[at + span :]
        return new + (new or old)[-1:] * (len(old) - at - len(new))  # It may need a little more.

    def _try(self, at: int, rest: list[Any]) -> Job[bool]:
        """Keep an edit if it succeeds. One that is no shorter may still lead to a better one."""
        yield from self._simulator.room_for(at)
        origin = self._state_before(at)
        actions = [*self.best[:at], *rest]
        steps = yield from steps_to_success(self._simulator, origin, actions[origin.depth :])
        if steps is not None:
            self.best = actions[: origin.depth + steps]
            self._states = [each for each in self._states if each.depth <= at]
        return steps is not None

    def _state_before(self, at: int) -> State:
        """A saved state of the way, not far before this step."""
        simulator, stride = self._simulator, 1 + len(self.best) // _STATES
        last = self._states[-1]
        if last.depth + stride <= at and simulator.uses_snapshots:
            simulator.restore(last)
            for outcome in simulator.play(self.best[last.depth : at], lambda _: True):
                is_due = simulator.depth - self._states[-1].depth == stride
                if is_due and not (outcome.succeeded or outcome.ended):
                    self._states.append(simulator.save())
        return next(each for each in reversed(self._states) if each.depth <= at)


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


_LONGEST_CUT, _LONGEST_WAY_TO_CUT = 2, 60


def shortened(
    simulator: Driver,
    found: Trajectory,
    graph: Graph | None,
    effort: Effort,
    rng: np.random.Generator,
    is_in_doubt: bool,
) -> Job[list[Any]]:
    """The shortest actions found, on a detour. `is_in_doubt` is of the way's own success."""
    worker: Editor | Widening
    if graph is None or found.score is not None:
        worker = Editor(simulator, found.start, found.actions, rng)
        job = worker.cut_loops(effort) if found.score else worker.edit_at_random(effort)
    else:
        worker = Widening(graph, found.actions, effort)
        job = _widen(worker, graph, effort, rng)
    with contextlib.suppress(CannotRestore, OutOfSteps):
        yield from simulator.shortening(job, is_in_doubt)
    return worker.best


def _widen(widening: Widening, graph: Graph, effort: Effort, rng: np.random.Generator) -> Job[None]:
    """Search ever wider, and in between cut single steps."""
    start, cut = graph.start.state, None
    if not graph.shortest():
        yield from widening.enter(widening.best)
    yield from widening.take_shortest_known()
    while widening.can_go_on:
        yield from widening.widen()
        # A needless step may leave a trace, so that the graph has no way from it to the rest.
        best = widening.best
        if widening.can_go_on and best is not cut and len(best) <= _LONGEST_WAY_TO_CUT:
            editor = Editor(graph.simulator, start, best, rng)
            yield from editor.cut_each_stretch(effort, _LONGEST_CUT)
            yield from widening.enter(editor.best)
            cut = widening.best
