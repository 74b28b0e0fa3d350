"""The restart schedule: how far from success the learner starts on one level."""

import numpy as np

from gym_resetting.wrappers.backtrack.knobs import K
from gym_resetting.wrappers.backtrack.simulator import Waypoint


class Route:
    """States on a way to success, each with the steps that remain from it."""

    def __init__(self, stops: list[tuple[int, Waypoint]]) -> None:
        stops = sorted(stops, key=lambda stop: stop[0])
        self._remaining = np.array([remaining for remaining, _ in stops])
        self._waypoints = [waypoint for _, waypoint in stops]
        self.length = int(self._remaining.max(initial=0))
        self.size = sum(waypoint.saved.size for waypoint in self._waypoints)
        self.rewind(0)

    def rewind(self, distance: float) -> None:
        self.distance = float(
            np.clip(
                distance,
                self._remaining.min(initial=10**9) if self.length else 1,
                max(1, self.length),
            )
        )
        self.mastered = not self.length
        self.steps = self._streak = 0

    def next_start(self, rng: np.random.Generator) -> tuple[Waypoint, int]:
        """Where to restart, and the steps allowed from there."""
        gaps = abs(self._remaining - self.distance * (1 - K.spread * rng.random()))
        self._index = index = rng.choice(np.flatnonzero(gaps == gaps.min()))
        return self._waypoints[index], int(K.slack * self._remaining[index] + K.extra)

    def record(self, succeeded: bool) -> None:
        if succeeded:
            self.mastered = self.distance >= self.length
            self.distance = min((K.grow + K.jump * self._streak) * self.distance + 1, self.length)
            self._streak += 1
        else:
            self.distance = max(K.shrink * self.distance, self._remaining[0])
            self._streak = 0
