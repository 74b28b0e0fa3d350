"""The search for envs with continuous states: hold random actions, from seldom chosen cells."""

import collections
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_resetting.backtrack.simulator import Simulator, State, Trajectory
from gym_resetting.spaces.randomness import random_actions

_NODE_BYTES = 2000
_SHORTEST_LOOP = 3  # States. Fewer in one cell are just a slow passage through it.
_JOINT_AXES, _MOST_PAIRS = 3, 64
_RUN = 20  # Steps after the last new cell. It is also the longest that an action is held.
_FIRST_BINS, _MOST_BINS = 12, 1e6  # Along each axis.
_STALLED = 100  # Runs without a new cell, after which cells are made smaller.
_SWAP = 0.02  # The chance that a visit replaces a cell's state, which may be a poor one to leave.
_MOST_REDRAWINGS = 3  # To smaller cells, after which the level may well have no solution.
_MOST_STAGES = 64  # With more, whatever tells them apart is no progress in a task.


@dataclass(slots=True, eq=False)
class _Node:
    waypoint: State
    parent: "_Node | None"
    point: np.ndarray
    users_cell: Hashable | None
    stage: Hashable


class CellSearch:
    """Keeps a state for each cell, and sets out again from the cells that were least visited."""

    LONGEST_ADVANCE = 200
    is_exhausted = finds_no_graph = False

    def __init__(self, simulator: Simulator, start: State, rng: np.random.Generator) -> None:
        self.size = self._redrawings = 0
        self._simulator, self._rng = simulator, rng
        self._actions = random_actions(simulator.action_space, rng)
        self._stages: set[Hashable] | None = set() if simulator.places.has_stages else None
        simulator.go_to(start)
        simulator.places.enter_level()
        point = simulator.places.coordinates(start.observation)
        named = simulator.users_cell(start.observation)
        self._nodes = [_Node(start, None, point, named, self._stage())]
        self._low, self._high = point.copy(), point.copy()
        self._bins, self._fruitless = float(_FIRST_BINS), 0
        self._archive: dict[Hashable, _Node] = {}
        self._visits: collections.Counter[Hashable] = collections.Counter()
        self._redraw_cells()

    @property
    def has_stalled(self) -> bool:
        return self._redrawings >= _MOST_REDRAWINGS

    @property
    def reach(self) -> str:
        return f"{len(self._archive):,} cells"

    def advance(self) -> Trajectory | None:
        """One short run, which goes on while it finds new cells. Returns the way to a success."""
        simulator, node = self._simulator, self._choose()
        simulator.go_to(node.waypoint)
        depth, held, crossed, known = node.waypoint.depth, 0, set[Hashable](), len(self._archive)
        # Where going back costs steps, a run is long enough to be worth them.
        run = min(
            max(_RUN, simulator.restorer.cost(node.waypoint.checkpoint)), self.LONGEST_ADVANCE
        )
        until, limit, mask = depth + run, depth + self.LONGEST_ADVANCE, node.waypoint.mask
        while depth < until:
            if not held:
                action, held = next(self._actions), int(self._rng.integers(1, _RUN))
            if (action := simulator.masks.nearest_allowed(action, mask, self._rng)) is None:
                break
            outcome = simulator.step(action)
            depth, held, mask = depth + 1, held - 1, outcome.mask
            if outcome.succeeded:
                return self._found(node, depth)
            if outcome.ended:
                break
            point, named, stage = self._locate(outcome.observation)
            cells = self._cells_of(point, named, stage)
            crossed.update(cells)
            if any(cell not in self._archive for cell in cells):
                until, held = min(depth + run, limit), _RUN  # This action is going somewhere.
            if won := [cell for cell in cells if self._should_replace(cell, depth)]:
                node = _Node(simulator.here(outcome, depth), node, point, named, stage)
                self._keep(node, won)
        self._visits.update(crossed)
        self._fruitless = 0 if len(self._archive) > known else self._fruitless + 1
        if self._fruitless >= _STALLED:
            self._bins, self._fruitless = min(1.5 * self._bins, _MOST_BINS), 0
            self._redrawings += 1
            self._redraw_cells()
        elif self._stages is not None and len(self._stages) > _MOST_STAGES:
            self._stages = None
            self._redraw_cells()
        elif (self._high - self._low > 1.5 * self._span).any():
            self._redraw_cells()
        return None

    def adopt(self, waypoint: State) -> bool:
        """Take on the present state, which another search has reached, if it is in a new cell."""
        where = self._locate(waypoint.observation)
        if (self._high - self._low > 1.5 * self._span).any():
            self._redraw_cells()
        if won := [cell for cell in self._cells_of(*where) if cell not in self._archive]:
            self._keep(_Node(waypoint, None, *where), won)
        return bool(won)

    def promising(self) -> State:
        return self._choose().waypoint

    def _locate(self, observation: Any) -> tuple[np.ndarray, Hashable | None, Hashable]:
        point = self._simulator.places.coordinates(observation)
        self._low, self._high = np.fmin(self._low, point), np.fmax(self._high, point)
        return point, self._simulator.users_cell(observation), self._stage()

    def _keep(self, node: _Node, cells: list[Hashable]) -> None:
        self._archive.update(dict.fromkeys(cells, node))
        self._nodes.append(node)
        self.size += node.waypoint.size + _NODE_BYTES + node.point.nbytes

    def _stage(self) -> Hashable:
        if self._stages is None:
            return None
        self._stages.add(stage := self._simulator.places.stage())
        return stage

    def _should_replace(self, cell: Hashable, depth: int) -> bool:
        shorter = cell not in self._archive or depth < 0.95 * self._archive[cell].waypoint.depth
        return shorter or self._rng.random() < _SWAP

    def _choose(self) -> _Node:
        cells = list(self._archive)
        weights = np.cumsum([(1.0 + self._visits[cell]) ** -4 for cell in cells])
        cell = cells[int(np.searchsorted(weights, self._rng.random() * weights[-1]))]
        self._visits[cell] += 1
        return self._archive[cell]

    def _cells_of(
        self, point: np.ndarray, named: Hashable | None, stage: Hashable
    ) -> list[Hashable]:
        """With many axes every state would have a cell of its own, so they are taken in pairs."""
        if named is not None:
            return [named]
        stage = None if self._stages is None else stage
        bins = np.floor(point[self._axes] / self._widths).tolist()
        if len(bins) <= _JOINT_AXES:
            return [(stage, *bins)]
        return [(stage, at, *bins[at : at + 2]) for at in range(0, len(bins), 2)]

    def _redraw_cells(self) -> None:
        """Cells are a share of the range seen so far, so no scale has to be given."""
        self._span = self._high - self._low
        self._axes = np.flatnonzero(self._span > 0)[: 2 * _MOST_PAIRS]
        self._widths = self._span[self._axes] / self._bins
        old, old_visits = self._archive, self._visits
        self._archive, self._visits = {}, collections.Counter()
        for node in sorted(self._nodes, key=lambda node: node.waypoint.depth):
            for cell in self._cells_of(node.point, node.users_cell, node.stage):
                self._archive.setdefault(cell, node)
        for old_cell, node in old.items():
            for cell in self._cells_of(node.point, node.users_cell, node.stage):
                self._visits[cell] = max(self._visits[cell], old_visits[old_cell])

    def _found(self, last: _Node, length: int) -> Trajectory:
        """The chain of states that led here, with its loops cut out."""
        chain = [last]
        while chain[-1].parent is not None:
            chain.append(chain[-1].parent)
        names = [tuple(self._cells_of(node.point, node.users_cell, node.stage)) for node in chain]
        earliest = {name: index for index, name in enumerate(names)}
        stops, remaining, index = [], length - last.waypoint.depth, 0
        while index < len(chain) - 1:
            stops.append((remaining, chain[index].waypoint))
            if earliest[names[index]] > index + _SHORTEST_LOOP:
                index = earliest[names[index]]
            else:
                remaining += chain[index].waypoint.depth - chain[index + 1].waypoint.depth
                index += 1
        return Trajectory(self._nodes[0].waypoint, self._simulator.actions_so_far(), stops)
