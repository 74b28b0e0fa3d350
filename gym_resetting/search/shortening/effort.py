"""How long shortening goes on."""

import math
from dataclasses import dataclass

from gym_resetting.search.simulator import Simulator

_LEAST_GAIN = 0.05  # As a share of the length.
_MORE_TO_FIT = 4


@dataclass(eq=False)
class Effort:
    """Says when to stop: once `patience` steps have gained little, or at the step `deadline`.

    Attributes:
        must_fit: While the way is longer, any gain counts, and there is more patience.
        enough: It stops at this length.
        most_bytes: For the graph of states.
    """

    simulator: Simulator
    patience: float
    deadline: float
    most_bytes: int
    must_fit: float = math.inf
    enough: int = 0

    def __post_init__(self) -> None:
        self._length = self._at_last_gain = math.inf
        self._gained_at = self.simulator.steps

    def note(self, length: int) -> None:
        least_gain = 0 if self._length > self.must_fit else _LEAST_GAIN
        self._length = min(length, self._length)
        if length < (1 - least_gain) * self._at_last_gain:
            self._at_last_gain, self._gained_at = length, self.simulator.steps

    def allows(self, steps: int = 1) -> bool:
        patience = self.patience * (_MORE_TO_FIT if self._length > self.must_fit else 1)
        until = min(self._gained_at + patience, self.deadline)
        return self._length > self.enough and self.simulator.steps + steps <= until
