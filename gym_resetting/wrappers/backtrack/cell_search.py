"""The search for envs with continuous states: hold random actions, from seldom chosen cells."""

import collections
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from gym_resetting.foreign.randomness import random_actions
from gym_resetting.wrappers.backtrack.schedule import Route
from gym_resetting.wrappers.backtrack.simulator import Simulator, Waypoint

_NODE_BYTES = 2000
_SHORTEST_LOOP = 3  # States. Fewer in one cell are just a slow passage through it.
_JOINT_AXES, _MOST_PAIRS = 3, 64
_RUN = 20  # Steps after the last new cell. It is also the longest that an action is held.
_FIRST_BINS, _MOST_BINS = 12, 1e6  # Along each axis.
_STALLED = 100  # Runs without a new cell, after which cells are made smaller.
_SWAP = 0.02  # The chance that a visit replaces a cell's state, which may be a poor one to leave.


@dataclass(slots=True, eq=False)
class _Node:
    waypoint: Waypoint
    parent: "_Node | None"
    point: np.ndarray
    users_cell: Hashable | None


class CellSearch:
    """Keeps a state for each cell, and sets out again from the cells that were least visited."""

    LONGEST_ADVANCE = 200

    def __init__(self, simulator: Simulator, start: Waypoint, rng: np.random.Generator) -> None:
        self.size = 0
        self._simulator, self._rng = simulator, rng
        self._actions = random_actions(simulator.action_space, rng)
        simulator.go_to(start)
        observation = start.saved.observation
        point = simulator.places.coordinates(observation)
        self._nodes = [_Node(start, None, point, simulator.users_cell(observation))]
        self._low, self._high = point.copy(), point.copy()
        self._bins, self._fruitless = float(_FIRST_BINS), 0
        self._archive: dict[Hashable, _Node] = {}
        self._visits: collections.Counter[Hashable] = collections.Counter()
        self._redraw_cells()

    def advance(self) -> Route | None:
        """One short run, which goes on while it finds new cells. Returns the route on a success."""
        simulator, node = self._simulator, self._choose()
        simulator.go_to(node.waypoint)
        depth, held, crossed, known = node.waypoint.depth, 0, set[Hashable](), len(self._archive)
        until, limit = depth + _RUN, depth + self.LONGEST_ADVANCE
        while depth < until:
            if not held:
                action, held = next(self._actions), int(self._rng.integers(1, _RUN))
            observation, info, succeeded, ended = simulator.step(action)
            depth, held = depth + 1, held - 1
            if succeeded:
                return self._route(node, depth)
            if ended:
                break
            point = simulator.places.coordinates(observation)
            self._low, self._high = np.fmin(self._low, point), np.fmax(self._high, point)
            cells = self._cells_of(point, named := simulator.users_cell(observation))
            crossed.update(cells)
            if any(cell not in self._archive for cell in cells):
                until, held = min(depth + _RUN, limit), _RUN  # This action is going somewhere.
            if won := [cell for cell in cells if self._should_replace(cell, depth)]:
                node = _Node(simulator.here(observation, info, depth), node, point, named)
                self._archive.update(dict.fromkeys(won, node))
                self._nodes.append(node)
                self.size += node.waypoint.saved.size + _NODE_BYTES
        self._visits.update(crossed)
        self._fruitless = 0 if len(self._archive) > known else self._fruitless + 1
        if self._fruitless >= _STALLED:
            self._bins, self._fruitless = min(1.5 * self._bins, _MOST_BINS), 0
            self._redraw_cells()
        elif (self._high - self._low > 1.5 * self._span).any():
            self._redraw_cells()
        return None

    def _should_replace(self, cell: Hashable, depth: int) -> bool:
        shorter = cell not in self._archive or depth < 0.95 * self._archive[cell].waypoint.depth
        return shorter or self._rng.random() < _SWAP

    def _choose(self) -> _Node:
        cells = list(self._archive)
        weights = np.cumsum([(1.0 + self._visits[cell]) ** -4 for cell in cells])
        cell = cells[int(np.searchsorted(weights, self._rng.random() * weights[-1]))]
        self._visits[cell] += 1
        return self._archive[cell]

    def _cells_of(self, point: np.ndarray, users_cell: Hashable | None) -> list[Hashable]:
        """With many axes every state would have a cell of its own, so they are taken in pairs."""
        if users_cell is not None:
            return [users_cell]
        bins = np.floor(point[self._axes] / self._widths).tolist()
        if len(bins) <= _JOINT_AXES:
            return [tuple(bins)]
        return [(at, *bins[at : at + 2]) for at in range(0, len(bins), 2)]

    def _redraw_cells(self) -> None:
        """Cells are a share of the range seen so far, so no scale has to be given."""
        self._span = self._high - self._low
        self._axes = np.flatnonzero(self._span > 0)[: 2 * _MOST_PAIRS]
        self._widths = self._span[self._axes] / self._bins
        old, old_visits = self._archive, self._visits
        self._archive, self._visits = {}, collections.Counter()
        for node in sorted(self._nodes, key=lambda node: node.waypoint.depth):
            for cell in self._cells_of(node.point, node.users_cell):
                self._archive.setdefault(cell, node)
        for old_cell, node in old.items():
            for cell in self._cells_of(node.point, node.users_cell):
                self._visits[cell] = max(self._visits[cell], old_visits[old_cell])

    def _route(self, last: _Node, length: int) -> Route:
        """The chain of states that led here, with its loops cut out."""
        chain = [last]
        while chain[-1].parent is not None:
            chain.append(chain[-1].parent)
        names = [tuple(self._cells_of(node.point, node.users_cell)) for node in chain]
        earliest = {name: index for index, name in enumerate(names)}
        stops, remaining, index = [], length - last.waypoint.depth, 0
        while index < len(chain) - 1:
            stops.append((remaining, chain[index].waypoint))
            if earliest[names[index]] > index + _SHORTEST_LOOP:
                index = earliest[names[index]]
            else:
                remaining += chain[index].waypoint.depth - chain[index + 1].waypoint.depth
                index += 1
        return Route(stops)
