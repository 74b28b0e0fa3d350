"""Finding the value front, for the protocols that use a learner's values."""

import copy
import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from gym_resetting.protocols.base import Progress


def _key(observation: Any) -> Hashable:
    if isinstance(observation, (dict, tuple)):
        parts = observation.values() if isinstance(observation, dict) else observation
        return tuple(map(_key, parts))
    return np.asarray(observation).tobytes()


class FrontTracker:
    """Finds the edge of the valued region from experience alone."""

    def __init__(
        self, value_of: Callable[[Any], float], capture: Callable[[Any], Any] | None = None
    ) -> None:
        self.value_of = value_of
        self._capture = capture  # Saves a state that its observation cannot bring back.
        self._captured: dict[int, Any] = {}
        self.states: list[Any] = []
        self._indices: dict[Hashable, int] = {}
        self._depths: list[float] = []
        self._current = self._previous = -1

    def arrive(self, observation: Any, depth: float, progress: Progress) -> None:
        key = _key(observation)
        if key not in self._indices:
            self._indices[key] = len(self.states)
            self.states.append(copy.deepcopy(observation))
            self._depths.append(math.inf)
        self._current = self._indices[key]
        progress.depth = self._depths[self._current] = min(self._depths[self._current], depth)
        if self._capture is not None and progress.depth <= progress.front_depth:
            # Only the front, and the two states that may become it, need keeping.
            kept = {progress.front_state, self._previous} & self._captured.keys()
            self._captured = {index: self._captured[index] for index in kept}
            self._captured[self._current] = self._capture(observation)

    def state(self, index: int) -> Any:
        return self.states[index] if self._capture is None else self._captured.get(index)

    def leave(self, progress: Progress) -> None:
        """Judge the state left a step ago: the learner has updated its value by now."""
        judged, self._previous = self._previous, self._current
        if (
            judged >= 0
            and self._depths[judged] <= progress.front_depth
            and self.value_of(self.states[judged]) > 0
        ):
            if self._depths[judged] < progress.front_depth:
                progress.stalled_resets = 0
            progress.front_depth, progress.front_state = self._depths[judged], judged
