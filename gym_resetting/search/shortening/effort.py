"""How long shortening goes on."""

import math

from gym_resetting.search.simulator import Simulator

_VERY_LONG = 500


class Effort:
    """Says when to stop: after `patience` steps without a gain, or at the step `deadline`.

    It has more patience with a very long way, or one longer than `must_fit`. It stops at a length
    of `enough`.
    """

    def __init__(
        self,
        simulator: Simulator,
        patience: float,
        deadline: float,
        must_fit: float = math.inf,
        enough: int = 0,
    ) -> None:
        self._simulator, self._patience, self._deadline = simulator, patience, deadline
        self._enough = enough
        self._must_fit, self._length, self._gained_at = must_fit, math.inf, simulator.steps

    def note(self, length: int) -> None:
        if length < self._length:
            self._length, self._gained_at = length, self._simulator.steps

    def allows(self, steps: int = 1) -> bool:
        after = self._simulator.steps + steps
        patience = self._patience * (4 if self._length > min(self._must_fit, _VERY_LONG) else 1)
        return self._length > self._enough and after <= min(
            self._gained_at + patience, self._deadline
        )
