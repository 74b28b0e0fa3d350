"""Steering the hand along a way that has worked before, with short cuts, wherever the object lies.

It follows where the hand was sent, and not where it went: the difference is the force of a push.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.search.methods.goal_heuristic import GoalHeuristic
from gym_resetting.search.methods.steering import Steering

_TOUCHED, _SCATTER = 0.3, 0.2  # In widths of a cell.
_CUTS_THE_APPROACH, _CUTS_AGAIN = 0.5, 0.7
_FOLLOW_THROUGH, _LONGEST_LEG = 10, 200


class HandStep(NamedTuple):
    """One step of a way."""

    action: Any
    has_touched: bool

    @classmethod
    def of(cls, action: Any, heuristic: GoalHeuristic) -> "HandStep":
        return cls(action, -heuristic.to_go > _TOUCHED * heuristic.width)


class HandPath(NamedTuple):
    """The steps of a way that has succeeded."""

    marks: list[HandStep]
    offset: np.ndarray  # From the hand to the object, at the start.

    def retraced(
        self, heuristic: GoalHeuristic, steering: Steering, rng: np.random.Generator
    ) -> Iterator[Any]:
        """Actions that send the hand along this path, shifted to where the object lies now."""
        actions = [mark.action for mark in self.marks]
        shift = heuristic.offset - self.offset
        shift += _SCATTER * heuristic.width * rng.random() * rng.normal(size=len(shift))
        points = shift + np.cumsum([steering.move_of(action) for action in actions], axis=0)
        sent = np.zeros_like(shift)
        for at in self._with_cuts(rng):
            for _ in range(_LONGEST_LEG):
                yield (action := steering.towards(points[at] - sent, actions[at]))
                sent += (move := steering.move_of(action))
                if np.linalg.norm(points[at] - sent) <= np.linalg.norm(move) / 2 + 1e-9:
                    break
        yield from actions[-1:] * _FOLLOW_THROUGH

    def _with_cuts(self, rng: np.random.Generator) -> list[int]:
        """The indices of the steps that are left after random cuts."""
        kept = np.ones(len(self.marks), bool)
        if rng.random() < _CUTS_THE_APPROACH:
            touch = next((at for at, mark in enumerate(self.marks) if mark.has_touched), 0)
            kept[: int(touch * rng.random())] = False
        if rng.random() < _CUTS_AGAIN:
            kept[slice(*np.sort(rng.integers(len(kept), size=2)))] = False
        return np.flatnonzero(kept).tolist()
