"""Shortening any list of actions by trial: change a stretch, and play the rest as it was."""

import math
from typing import Any

import numpy as np

from gym_resetting.routes.trajectory import State
from gym_resetting.search.jobs import Job
from gym_resetting.search.replaying import steps_to_success
from gym_resetting.search.shortening.effort import Effort
from gym_resetting.search.simulator import Simulator
from gym_resetting.spaces.randomness import random_actions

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
