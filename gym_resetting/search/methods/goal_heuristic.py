"""The heuristic of the goal-directed search."""

from collections.abc import Hashable

import numpy as np

from gym_resetting.adapters.views import Scene

_CELLS = 10  # Along the first way from the hand to the object, and on to the goal.
_WEIGHT_OF_OBJECT = 3.0


class GoalHeuristic:
    """How far a state of one level is from success.

    Where no goal is shown, the aim is to take an object as far as possible from where it lay.

    Attributes:
        now: The state in question.
        width: Of a cell. It follows from the first distances, so no scale has to be given.
    """

    def __init__(self, first: Scene, hand: int) -> None:
        self.first = self.now = first
        self._hand = hand
        self.width = max((self.to_go + self.gap) / _CELLS, 1e-9)

    @property
    def hand(self) -> np.ndarray:
        return self.now.hands[self._hand - 1] if self._hand else self.now.parts[0]

    @property
    def offset(self) -> np.ndarray:
        """From the hand to the object, at the start."""
        return self.first.parts.mean(axis=0) - self.first.points[self._hand]

    @property
    def gap(self) -> float:
        return float(np.linalg.norm(self.now.parts - self.hand, axis=1).min())

    @property
    def to_go(self) -> float:
        if self.now.goal is None:
            return -float(np.linalg.norm(self.now.parts - self.first.parts, axis=1).max())
        return float(np.linalg.norm(self.now.goal - self.now.parts[0]))

    @property
    def distance(self) -> float:
        """In widths of a cell."""
        return (_WEIGHT_OF_OBJECT * self.to_go + self.gap) / self.width

    @property
    def cell(self) -> tuple[Hashable, Hashable]:
        """Of the object, and of the hand."""
        moved = (self.now.parts - self.first.parts).mean(axis=0) / self.width
        return tuple(moved.round().tolist()), tuple((self.hand // self.width).tolist())
