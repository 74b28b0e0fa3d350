"""The search that follows the rewards, or a heuristic, in an env with continuous states."""

import bisect
import collections
import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting.backtrack.routes.trajectory import State, Trajectory
from gym_resetting.backtrack.search.methods.cells import CellNode, CellSearch, CellSettings
from gym_resetting.backtrack.search.simulator import Simulator
from gym_resetting.backtrack.settings import Settings


@dataclass(frozen=True, kw_only=True)
class ClimbSettings(Settings):
    """The settings of a climb."""

    best_states: int = 100  # It goes on from one of so many...
    greed: float = 2.0  # ...whose rank is drawn as this power of a uniform number.
    longest_hold: int = 4  # An action is held for so many steps at most...
    most_holds: int = 8  # ...and so many times, while the merit rises.
    noise: float = 0.2  # On the last action, as a share of its range.
    climb_patience: int = 2000  # Steps without a clear rise, before it begins again.
    least_rise: float = 0.1  # A clear one, as a share of the rise so far.
    hasty_greed: float = 0.25  # A hasty climb takes the very best for this share of its tries...
    hasty_time_cost: float = 0.5  # ...and counts the whole time limit as this share of its rise.


@dataclass(slots=True, eq=False)
class _Foothold:
    state: State
    merit: float
    parent: "_Foothold | None" = None
    action: Any = None  # The one that led here.


class Climb:
    """One climb from a level's start. It keeps within the time limit.

    Attributes:
        is_hasty: Such a climb suits a smooth slope or a tight limit, and gives up twice as soon.
        size: The bytes in the states that it has saved.
    """

    def __init__(
        self,
        simulator: Simulator,
        start: State,
        settings: ClimbSettings,
        actions: Iterator[Any],
        rng: np.random.Generator,
        is_hasty: bool,
    ) -> None:
        self._simulator, self._start, self._settings = simulator, start, settings
        self._actions, self._rng, self._kind = actions, rng, simulator.merit.kind
        self._root = self._adopted = _Foothold(start, simulator.merit_of(start))
        self._best = [self._root]
        self._first = self._mark = self._highest = self._best[0].merit
        self._step_cost = 0.0
        self.is_hasty = is_hasty
        self._limit = simulator.time_limit or math.inf
        self.size = self._steps = self._rose_at = 0

    @property
    def merit(self) -> float:
        return self._highest

    @property
    def is_over(self) -> bool:
        """Whether it seems to be on a false summit, or merit has come to mean something else."""
        patience = self._settings.climb_patience / (1 + self.is_hasty)
        has_stalled = self._steps - self._rose_at > patience
        return has_stalled or self._kind != self._simulator.merit.kind

    def adopt(self, state: State) -> None:
        """The states of one run come in order, and a way through them needs the earlier ones."""
        is_next = self._adopted.state.checkpoint is state.checkpoint.before
        parent = self._adopted if is_next else self._root
        self._adopted = _Foothold(state, self._simulator.merit_of(state), parent)
        self._keep(self._adopted)

    def advance(self) -> Trajectory | None:
        """Hold one action. Returns the way there if that was a success."""
        simulator, s, rng = self._simulator, self._settings, self._rng
        takes_best = self.is_hasty and rng.random() < s.hasty_greed
        at = self._best[0 if takes_best else int(len(self._best) * rng.random() ** s.greed)]
        action = self._action_after(at.action)
        self._steps += 1 + simulator.restore_cost(at.state)
        simulator.restore(at.state)
        for _ in range(s.most_holds):
            for _ in range(int(rng.integers(2, max(s.longest_hold, 2) + 1))):
                if (action := simulator.nearest_allowed(action, rng)) is None:
                    return None
                outcome, self._steps = simulator.step(action), self._steps + 1
                if outcome.succeeded:
                    return self._way_through(at)
                if outcome.ended or simulator.depth >= self._limit:
                    return None
            merit = simulator.merit_now()
            cost = self._step_cost * simulator.depth - merit
            if len(self._best) >= s.best_states and cost > self._cost(self._best[-1]):
                return None
            before, at = at.merit, _Foothold(simulator.save(), merit, at, action)
            self._keep(at)
            if merit <= before:
                break
        return None

    def _keep(self, foothold: _Foothold) -> None:
        bisect.insort_left(self._best, foothold, key=self._cost)
        self._highest = max(self._highest, foothold.merit)
        del self._best[self._settings.best_states :]
        self.size += foothold.state.size
        if self.merit - self._mark > self._settings.least_rise * (self._mark - self._first):
            self._mark, self._rose_at = self.merit, self._steps
            time_cost = self.is_hasty * self._settings.hasty_time_cost * (self._mark - self._first)
            self._step_cost = time_cost / self._limit
            self._best.sort(key=self._cost)

    def _cost(self, foothold: _Foothold) -> float:
        return self._step_cost * foothold.state.depth - foothold.merit

    def _action_after(self, last: Any) -> Any:
        """The last action, with noise on it or else with half of its parts drawn afresh."""
        space, rng, fresh = self._simulator.action_space, self._rng, next(self._actions)
        if last is None or not (isinstance(space, gym.spaces.Box) and space.is_bounded()):
            return fresh
        if rng.random() < 0.5:
            return np.where(rng.random(space.shape) < 0.5, fresh, last)
        noise = self._settings.noise * (space.high - space.low) * rng.normal(size=space.shape)
        return np.clip(last + noise, space.low, space.high).astype(space.dtype)

    def _way_through(self, last: _Foothold) -> Trajectory:
        stops, length = [], self._simulator.depth
        while last.parent is not None:
            stops.append((length - last.state.depth, last.state))
            last = last.parent
        return self._simulator.trajectory(self._start, stops)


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
