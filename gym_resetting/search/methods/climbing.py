"""Following a merit that every step has: hold an action from one of the best states so far."""

import bisect
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting._settings import Settings
from gym_resetting.routes.trajectory import State, Trajectory
from gym_resetting.search.simulator import Simulator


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
