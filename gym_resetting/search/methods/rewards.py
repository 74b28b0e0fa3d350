"""The search that follows the rewards, or a heuristic, in an env with continuous states."""

import collections
import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_resetting.routes.trajectory import State, Trajectory
from gym_resetting.search.methods.cells import CellNode, CellSearch, CellSettings
from gym_resetting.search.methods.climbing import Climb, ClimbSettings
from gym_resetting.search.simulator import Simulator


@dataclass(frozen=True, kw_only=True)
class RewardSettings(CellSettings, ClimbSettings):
    """The settings of `RewardSearch`, on top of those of `CellSearch` and of a climb."""

    run_steps: int = 10  # After the last new cell. An action is held for up to twice as long.
    first_bins: int = 30  # Along each axis, which is divided on its own.
    most_stages: int = 24  # With more, every other one is forgotten, except of the highest.
    rank_power: float = 6.0  # A cell with the n-th highest gains is drawn n to this less often.
    haste: float = 10.0  # The deepest cell is drawn e to this less often than the start.
    sooner: float = 0.9  # A cell that is reached in this share of the steps counts as unvisited.


class RewardSearch(CellSearch):
    """For continuous envs. It goes on first from the states with the highest merit.

    Where every step has a merit of its own, it climbs, and begins again on a false summit. Where
    gains are rare events, each begins a stage with cells of its own, and it favours those that
    earn much and soon.
    """

    settings: RewardSettings
    is_general, follows_merit = False, True

    def __init__(self, settings: RewardSettings | None = None) -> None:
        self.settings = RewardSettings.checked(settings)

    def begin(self, simulator: Simulator, start: State, rng: np.random.Generator) -> None:
        self._climb: Climb | None = None
        self._latest: Any = 0.0, None  # The stage of the present state.
        super().begin(simulator, start, rng)
        self._stages = None

    def advance(self) -> Trajectory | None:
        """One short run."""
        if self.simulator.merit.kind == "events":
            self._forget_low_stages()
            return super().advance()
        climb = self._present_climb()
        before, found = climb.size, climb.advance()
        self.size, self.best_merit = self.size + climb.size - before, climb.merit
        return found

    def adopt(self, state: State) -> bool:
        if self.simulator.merit.kind != "events":
            self._present_climb().adopt(state)
        return super().adopt(state)

    def _present_climb(self) -> Climb:
        if self._climb is None or self._climb.is_over:
            self.size -= self._climb.size if self._climb else 0
            is_hasty = self._climb is not None and not self._climb.is_hasty
            parts = self.settings, self._actions, self.rng, is_hasty
            self._climb = Climb(self.simulator, self.start, *parts)
        return self._climb

    def _stage(self) -> Hashable:
        """The gains so far, with the env's flags at the last, which tell one prize from another."""
        features = self.simulator.features
        if (gains := round(self.simulator.pay.gains, 6)) != self._latest[0]:
            self._latest = gains, features.stage() if features.has_stages else None
            self.best_merit = max(self.best_merit, gains)
        return self._latest

    def _forget_low_stages(self) -> None:
        stages = {node.stage: node.state.pay.gains for node in self._archive.values()}
        if len(stages) > (most := self.settings.most_stages):
            ranked = sorted(stages, key=lambda stage: stages[stage])
            kept = {*ranked[::2], *ranked[-most // 4 :]}
            self._nodes = [node for node in self._nodes if node.stage in kept]
            self._archive = {c: node for c, node in self._archive.items() if node.stage in kept}
            self._visits = collections.Counter({cell: self._visits[cell] for cell in self._archive})

    def _cells_of(self, point: np.ndarray, named: Hashable, stage: Hashable) -> list[Hashable]:
        """Each is a stage and a place."""
        bins = np.floor(point[self._axes] / self._widths).tolist()
        places = [*enumerate(bins)] if named is None and bins else [named]
        return [(stage, place) for place in places]

    def _choose(self) -> CellNode:
        """Favour high gains, few steps, and places that no stage has often been in."""
        cells: list[Any] = [*self._archive]
        states, s = [node.state for node in self._archive.values()], self.settings
        ranks = np.unique([-state.pay.gains for state in states], return_inverse=True)[1]
        depths = np.array([state.depth for state in states])
        haste = s.haste * depths / depths.max(initial=1)
        visits: collections.Counter[Hashable] = collections.Counter()
        for cell in cells:
            visits[cell[1]] += self._visits[cell]
        commonness = np.array([1.0 + visits[place] for _, place in cells])
        node = self._draw((1.0 + ranks) ** -s.rank_power * np.exp(-haste) / commonness)
        self._latest = node.stage
        return node

    def _should_replace(self, cell: Hashable, depth: int) -> bool:
        if cell in self._archive and depth < self.settings.sooner * self._archive[cell].state.depth:
            self._visits[cell] = 0
        return super()._should_replace(cell, depth)

    def _hold(self) -> int:
        """Short holds are the most likely, since a prize may need a well-timed action."""
        return round(math.pow(2 * self.settings.run_steps, self.rng.random()))

    def _hold_at_a_new_cell(self, held: int) -> int:
        return held
