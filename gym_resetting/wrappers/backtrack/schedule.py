"""The restart schedule: how far from success the learner starts, on one level."""

import numpy as np

from gym_resetting.wrappers.backtrack.simulator import Waypoint

_GROWTH, _GROWTH_PER_STREAK, _SHRINKAGE = 1.15, 0.15, 0.93
# A segment may take this many times the route's own steps. Each failure in a row allows more.
_SLACK, _SLACK_PER_FAILURE, _MOST_SLACK, _EXTRA_STEPS = 1.5, 0.1, 4.0, 10
_PATIENCE_PER_STEP, _LEAST_PATIENCE = 500, 5000


class Route:
    """States on a way to success, each with the steps that remain from it.

    The learner starts `distance` steps from the end. A success moves that back, and a failure
    moves it forward, so that it stays at the edge of what has been learned.
    """

    def __init__(self, stops: list[tuple[int, Waypoint]]) -> None:
        self._remaining = np.array([remaining for remaining, _ in stops], int)
        self._waypoints = [waypoint for _, waypoint in stops]
        self.length = int(self._remaining.max(initial=0))
        self.distance = self._nearest = float(self._remaining.min(initial=self.length))
        self.finished = not stops  # Mastered, or given up for a new level.
        self._steps = self._successes = self._failures = 0

    def next_start(self, rng: np.random.Generator) -> tuple[Waypoint, int]:
        """Where to restart, and the steps allowed from there."""
        gaps = abs(self._remaining - self.distance)
        index = rng.choice(np.flatnonzero(gaps == gaps.min()))
        slack = min(_SLACK + _SLACK_PER_FAILURE * self._failures, _MOST_SLACK)
        return self._waypoints[index], int(slack * self._remaining[index]) + _EXTRA_STEPS

    def record(self, succeeded: bool, steps: int) -> None:
        self._steps += steps
        self.finished = self._steps > max(_LEAST_PATIENCE, _PATIENCE_PER_STEP * self.length)
        if succeeded:
            self.finished |= self.distance >= self.length
            growth = _GROWTH + _GROWTH_PER_STREAK * self._successes
            self.distance = min(growth * self.distance + 1, self.length)
            self._successes, self._failures = self._successes + 1, 0
        else:
            self.distance = max(_SHRINKAGE * self.distance, self._nearest)
            self._successes, self._failures = 0, self._failures + 1
