"""Shortening any list of actions by trial: change a stretch, and play the rest as it was."""

import math
from typing import Any

import numpy as np

from gym_resetting.backtrack.replaying import steps_to_success
from gym_resetting.backtrack.shortening.effort import Effort
from gym_resetting.backtrack.simulator import Simulator, State
from gym_resetting.spaces.randomness import random_actions

_WAYPOINTS = 50  # Along the way, from which trials set out.


class Editor:
    """`best` is always a list of actions that has been seen to succeed from `start`."""

    def __init__(
        self, simulator: Simulator, start: State, actions: list[Any], rng: np.random.Generator
    ) -> None:
        self.best = actions
        self._simulator, self._rng = simulator, rng
        self._random = random_actions(simulator.action_space, rng)
        self._waypoints = [start]

    def cut_each_stretch(self, effort: Effort, longest: int) -> None:
        """From the end, where a trial is cheap, leave out each stretch of up to `longest` steps."""
        at = len(self.best) - 1
        while at >= 0 and effort.allows(len(self.best)):
            spans = range(1, min(longest, len(self.best) - at - 1) + 1)
            if any(
                self._try(at, self.best[at + span :])
                for span in spans
                if effort.allows(len(self.best))
            ):
                effort.note(len(self.best))
            at = min(at, len(self.best)) - 1

    def edit_at_random(self, effort: Effort) -> None:
        effort.note(len(self.best))
        while len(self.best) > 1 and effort.allows(2 * len(self.best)):
            at = int(self._rng.integers(len(self.best) - 1))
            if self._try(at, self._edited_from(at)):
                effort.note(len(self.best))

    def _edited_from(self, at: int) -> list[Any]:
        """A stretch is left out, or one action is held for some of it."""
        rng, old = self._rng, self.best
        span = int(math.exp(rng.uniform(0, math.log(len(old) - at + 1))))
        kind = rng.integers(4)
        before, after = old[max(at - 1, 0)], old[min(at + span, len(old) - 1)]
        held = (None, before, after, next(self._random))[kind]
        steps = 0 if kind == 0 else int(rng.integers(span // 3, span)) + 1
        new = [held] * steps + old[at + span :]
        return new + (new or old)[-1:] * (len(old) - at - len(new))  # It may need a little more.

    def _try(self, at: int, rest: list[Any]) -> bool:
        """An edit that is as long as the old way is kept too, since it may lead to a better one."""
        origin = self._waypoint_before(at)
        actions = [*self.best[:at], *rest]
        steps = steps_to_success(self._simulator, origin, actions[origin.depth :])
        if steps is not None:
            self.best = actions[: origin.depth + steps]
            self._waypoints = [each for each in self._waypoints if each.depth <= at]
        return steps is not None

    def _waypoint_before(self, at: int) -> State:
        simulator, stride = self._simulator, 1 + len(self.best) // _WAYPOINTS
        last = self._waypoints[-1]
        if last.depth + stride <= at and simulator.backend.uses_snapshots:
            simulator.go_to(last)
            for depth in range(last.depth + 1, at + 1):
                outcome = simulator.step(self.best[depth - 1])
                if outcome.succeeded or outcome.ended:
                    break
                if depth - self._waypoints[-1].depth == stride:
                    self._waypoints.append(simulator.here(outcome, depth))
        return next(each for each in reversed(self._waypoints) if each.depth <= at)
