"""Steering the hand along a way that has worked before, with short cuts, wherever the object lies.

It follows where the hand was sent, and not where it went: the difference is the force of a push.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.backtrack.searches.bearings import Course
from gym_resetting.backtrack.searches.steering import Steering

_TOUCHED, _SCATTER = 0.3, 0.2  # In widths of a cell.
_CUTS_THE_APPROACH, _CUTS_AGAIN = 0.5, 0.7
_FOLLOW_THROUGH, _LONGEST_LEG = 10, 200


class Mark(NamedTuple):
    """One step of a way."""

    action: Any
    has_touched: bool

    @classmethod
    def of(cls, action: Any, course: Course) -> "Mark":
        return cls(action, -course.to_go > _TOUCHED * course.width)


class Trail(NamedTuple):
    marks: list[Mark]
    offset: np.ndarray  # From the hand to the object, at the start.

    def retraced(
        self, course: Course, steering: Steering, rng: np.random.Generator
    ) -> Iterator[Any]:
        actions = [mark.action for mark in self.marks]
        shift = course.offset - self.offset
        shift += _SCATTER * course.width * rng.random() * rng.normal(size=len(shift))
        path = shift + np.cumsum([steering.move_of(action) for action in actions], axis=0)
        sent = np.zeros_like(shift)
        for at in self._with_cuts(rng):
            for _ in range(_LONGEST_LEG):
                yield (action := steering.towards(path[at] - sent, actions[at]))
                sent += (move := steering.move_of(action))
                if np.linalg.norm(path[at] - sent) <= np.linalg.norm(move) / 2 + 1e-9:
                    break
        yield from actions[-1:] * _FOLLOW_THROUGH

    def _with_cuts(self, rng: np.random.Generator) -> list[int]:
        kept = np.ones(len(self.marks), bool)
        if rng.random() < _CUTS_THE_APPROACH:
            touch = next((at for at, mark in enumerate(self.marks) if mark.has_touched), 0)
            kept[: int(touch * rng.random())] = False
        if rng.random() < _CUTS_AGAIN:
            kept[slice(*np.sort(rng.integers(len(kept), size=2)))] = False
        return np.flatnonzero(kept).tolist()
