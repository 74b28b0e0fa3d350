"""The search for envs with continuous states: hold random actions, from seldom chosen cells."""

import collections
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_resetting.backtrack.routes.trajectory import State, Trajectory
from gym_resetting.backtrack.search.base import Search
from gym_resetting.backtrack.search.simulator import Simulator
from gym_resetting.backtrack.settings import Settings
from gym_resetting.interop.randomness import random_actions

_NODE_BYTES = 2000
_JOINT_AXES, _MOST_PAIRS, _MOST_BINS = 3, 64, 1e6


@dataclass(frozen=True, kw_only=True)
class CellSettings(Settings):
    """The settings of `CellSearch`."""

    run_steps: int = 20  # After the last new cell. It is also the longest that an action is held.
    first_bins: int = 12  # Along each axis.
    stalled_runs: int = 100  # Without a new cell, after which cells are made smaller.
    most_refinements: int = 3  # To smaller cells, after which the level may well have no solution.
    swap_rate: float = 0.02  # Of a cell's state at a visit, since it may be a poor one to leave.
    most_stages: int = 64  # With more, whatever tells them apart is no progress in a task.
    shortest_loop: int = 3  # In states. Fewer in one cell are just a slow passage through it.


@dataclass(slots=True, eq=False)
class CellNode:
    """A kept state, with what its cells are worked out from."""

    state: State
    parent: "CellNode | None"
    point: np.ndarray
    users_cell: Hashable | None
    stage: Hashable


class CellSearch(Search):
    """For continuous envs. It keeps a state for each cell, and explores from the least visited."""

    needs_exact = False

    def __init__(self, settings: CellSettings | None = None) -> None:
        self.settings = CellSettings.checked(settings)

    def suits(self, simulator: Simulator) -> bool:
        return not simulator.is_discrete

    def begin(self, simulator: Simulator, start: State, rng: np.random.Generator) -> None:
        super().begin(simulator, start, rng)
        self._refinements = 0
        self._actions = random_actions(simulator.action_space, rng)
        self._stages: set[Hashable] | None = set() if simulator.features.has_stages else None
        simulator.restore(start)
        point = simulator.features.coordinates(start.observation)
        named = simulator.cell(start.observation)
        self._nodes = [CellNode(start, None, point, named, self._stage())]
        self._low, self._high = point.copy(), point.copy()
        self._bins, self._fruitless = float(self.settings.first_bins), 0
        self._archive: dict[Hashable, CellNode] = {}
        self._visits: collections.Counter[Hashable] = collections.Counter()
        self._redraw_cells()

    def reach(self) -> str:
        return f"{len(self._archive):,} cells"

    def advance(self) -> Trajectory | None:
        """One short run, which goes on while it finds new cells. Returns the way to a success."""
        simulator, node, run_steps = self.simulator, self._choose(), self.settings.run_steps
        simulator.restore(node.state)
        depth, held, crossed, known = node.state.depth, 0, set[Hashable](), len(self._archive)
        # Where going back costs steps, a run is long enough to be worth them.
        run = min(max(run_steps, simulator.restore_cost(node.state)), self.longest_advance)
        until, limit = depth + run, depth + self.longest_advance
        while depth < until:
            if not held:
                action, held = next(self._actions), self._hold()
            if (action := simulator.nearest_allowed(action, self.rng)) is None:
                break
            outcome = simulator.step(action)
            depth, held = depth + 1, held - 1
            if outcome.succeeded:
                return self._found(node, depth)
            if outcome.ended:
                break
            point, named, stage = self._locate(outcome.observation)
            cells = self._cells_of(point, named, stage)
            crossed.update(cells)
            if any(cell not in self._archive for cell in cells):  # This action is going somewhere.
                until, held = min(depth + run, limit), self._hold_at_a_new_cell(held)
            if won := [cell for cell in cells if self._should_replace(cell, depth)]:
                node = CellNode(simulator.save(), node, point, named, stage)
                self._keep(node, won)
        self._visits.update(crossed)
        self._fruitless = 0 if len(self._archive) > known else self._fruitless + 1
        if self._fruitless >= self.settings.stalled_runs:
            self._bins, self._fruitless = min(1.5 * self._bins, _MOST_BINS), 0
            self._refinements += 1
            self.has_stalled = self._refinements >= self.settings.most_refinements
            self._redraw_cells()
        elif self._stages is not None and len(self._stages) > self.settings.most_stages:
            self._stages = None
            for each in self._nodes:
                each.stage = None
            self._redraw_cells()
        elif (self._high - self._low > 1.5 * self._span).any():
            self._redraw_cells()
        return None

    def _hold(self) -> int:
        """The steps for which to hold a fresh action."""
        return int(self.rng.integers(1, max(self.settings.run_steps, 2)))

    def _hold_at_a_new_cell(self, held: int) -> int:
        return self.settings.run_steps

    def adopt(self, state: State) -> bool:
        where = self._locate(state.observation)
        if (self._high - self._low > 1.5 * self._span).any():
            self._redraw_cells()
        if won := [cell for cell in self._cells_of(*where) if cell not in self._archive]:
            # The states of one run come in order, and a way through them needs the earlier ones.
            last = self._nodes[-1]
            is_next = last.state.checkpoint in state.checkpoint.chain()
            self._keep(CellNode(state, last if is_next else None, *where), won)
        return bool(won)

    def promising_state(self) -> State:
        return self._choose().state

    def _locate(self, observation: Any) -> tuple[np.ndarray, Hashable | None, Hashable]:
        point = self.simulator.features.coordinates(observation)
        self._low, self._high = np.fmin(self._low, point), np.fmax(self._high, point)
        return point, self.simulator.cell(observation), self._stage()

    def _keep(self, node: CellNode, cells: list[Hashable]) -> None:
        node.point = _in_fewest_bytes(node.point)
        self._archive.update(dict.fromkeys(cells, node))
        self._nodes.append(node)
        self.size += node.state.size + _NODE_BYTES + node.point.nbytes

    def _stage(self) -> Hashable:
        if self._stages is None:
            return None
        self._stages.add(stage := self.simulator.features.stage())
        return stage

    def _should_replace(self, cell: Hashable, depth: int) -> bool:
        shorter = cell not in self._archive or depth < 0.95 * self._archive[cell].state.depth
        return shorter or self.rng.random() < self.settings.swap_rate

    def _choose(self) -> CellNode:
        return self._draw(1.0)

    def _draw(self, favour: np.ndarray | float) -> CellNode:
        """Draw a cell by these weights, and far more often one with few visits."""
        cells = list(self._archive)
        weights = np.cumsum(np.array([(1.0 + self._visits[cell]) ** -4 for cell in cells]) * favour)
        cell = cells[int(np.searchsorted(weights, self.rng.random() * weights[-1]))]
        self._visits[cell] += 1
        return self._archive[cell]

    def _cells_of(
        self, point: np.ndarray, named: Hashable | None, stage: Hashable
    ) -> list[Hashable]:
        """The cells of a state. Many axes are taken in pairs, or each state would have its own."""
        if named is not None:
            return [named]
        bins = np.floor(point[self._axes] / self._widths).tolist()
        if len(bins) <= _JOINT_AXES:
            return [(stage, *bins)]
        return [(stage, at, *bins[at : at + 2]) for at in range(0, len(bins), 2)]

    def _redraw_cells(self) -> None:
        """Make each cell a share of the range seen so far, so that no scale has to be given."""
        self._span = self._high - self._low
        self._axes = np.flatnonzero(self._span > 0)[: 2 * _MOST_PAIRS]
        self._widths = self._span[self._axes] / self._bins
        old, old_visits = self._archive, self._visits
        self._archive, self._visits = {}, collections.Counter()
        for node in sorted(self._nodes, key=lambda node: node.state.depth):
            for cell in self._cells_of(node.point, node.users_cell, node.stage):
                self._archive.setdefault(cell, node)
        for old_cell, node in old.items():
            for cell in self._cells_of(node.point, node.users_cell, node.stage):
                self._visits[cell] = max(self._visits[cell], old_visits[old_cell])

    def _found(self, last: CellNode, length: int) -> Trajectory:
        """The chain of states that led here, with its loops cut out."""
        chain = [last]
        while chain[-1].parent is not None:
            chain.append(chain[-1].parent)
        names = [tuple(self._cells_of(node.point, node.users_cell, node.stage)) for node in chain]
        earliest = {name: index for index, name in enumerate(names)}
        stops, remaining, index = [], length - last.state.depth, 0
        while index < len(chain) - 1:
            stops.append((remaining, chain[index].state))
            if earliest[names[index]] > index + self.settings.shortest_loop:
                index = earliest[names[index]]
            else:
                remaining += chain[index].state.depth - chain[index + 1].state.depth
                index += 1
        return self.simulator.trajectory(self.start, stops)


def _in_fewest_bytes(point: np.ndarray) -> np.ndarray:
    """The same numbers. Those of a picture would otherwise be most of a state's memory."""
    if len(point) <= _MOST_PAIRS:
        return point
    with np.errstate(all="ignore"):
        smaller = (point.astype(kind) for kind in (np.uint8, np.float32))
        return next((each for each in smaller if np.array_equal(each, point)), point)
