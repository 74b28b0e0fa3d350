"""The restart schedule on one route: how far from success the learner starts."""

from typing import Any, Literal

import numpy as np

from gym_resetting.backtrack.simulator import State, Stops
from gym_resetting.snapshots.restorers import Checkpoint
from gym_resetting.spaces.values import hash_of

# Factors on the distance: for a success, more for each in a row, and for a failure. On a long way
# one step means less, so there the edge moves faster.
_PACE, _PACE_ON_A_LONG_WAY = (1.05, 0.1, 0.95), (1.15, 0.15, 0.93)
_SCATTER = 0.25
# A segment may take this many times the route's own steps. Each failure in a row allows more.
_SLACK, _SLACK_PER_FAILURE, _MOST_SLACK, _EXTRA_STEPS = 1.5, 0.25, 4.0, 8
_DRILLS, _AT_THE_MISTAKE, _DRILL_SPAN, _DRILL_STEPS = 0.75, 0.7, (0.8, 1.3), 2
_WINS_TO_MASTER = 3  # From the route's beginning.
_MOST_SKIPPED = 3  # States of the route, by a learner that still counts as following it.


class Practice:
    """The learner's practice along one route.

    The learner starts about `distance` steps from the end. A success moves that edge back, and a
    failure moves it forward, so that it stays where the learner has something to learn.

    With discrete actions a failure is often one wrong action, and a whole segment gives only one
    try at it. So a failure is followed by a segment from the state at which the learner left the
    route, and by drills: very short segments from there, or from near the edge.

    Attributes:
        steps: Those spent on this route, the cost of going back included.
        kind: Of the latest segment. Only one at the edge moves the edge.
    """

    def __init__(
        self, stops: Stops, share: float = 0.0, drills: bool = False, is_long: bool = False
    ) -> None:
        self._pace = _PACE_ON_A_LONG_WAY if is_long else _PACE
        self._remaining = np.array([remaining for remaining, _ in stops], int)
        self._waypoints = [waypoint for _, waypoint in stops]
        self.length, self._nearest = int(self._remaining.max()), int(self._remaining.min())
        self.distance = max(share * self.length, self._nearest)
        self.size = sum(waypoint.size for waypoint in self._waypoints)
        self.kind: Literal["edge", "retry", "drill"] = "edge"
        self.steps, self._drills = 0, drills
        self._views = {(at, hash_of(stop.observation)) for at, stop in stops if drills}
        self._successes = self._failures = self._whole_wins = 0
        self._retry_is_due = False
        self._started = self._reached = self._left_at = self._farthest_won = 0  # Distances.

    def __getstate__(self) -> dict[str, Any]:
        """Each place comes after the one before it, or copying would recurse down the chain."""
        places: dict[int, Checkpoint] = {}
        for waypoint in self._waypoints:
            place: Checkpoint | None = waypoint.checkpoint
            while place is not None and id(place) not in places:
                places[id(place)], place = place, place.before
        return {"_in_order": sorted(places.values(), key=lambda place: place.steps), **vars(self)}

    @property
    def mastered(self) -> bool:
        return self._whole_wins >= _WINS_TO_MASTER

    @property
    def share_learned(self) -> float:
        """The part of the route, counted from its end, from which the learner has succeeded."""
        return 1.0 if self.mastered else self._farthest_won / (self.length + 1)

    def next_start(self, rng: np.random.Generator) -> tuple[State, int]:
        """Where to restart, and the steps allowed from there."""
        if self._retry_is_due:
            self.kind, distance, self._retry_is_due = "retry", float(self._left_at), False
        elif self._drills and self._failures and rng.random() < _DRILLS:
            self.kind, distance = "drill", self.distance * rng.uniform(*_DRILL_SPAN) + rng.random()
            if rng.random() < _AT_THE_MISTAKE:
                # Values spread from the farthest success, so a drill beyond it teaches little.
                distance = min(self._left_at + int(rng.integers(-1, 2)), self._farthest_won + 1)
        else:
            scatter = _SCATTER * rng.uniform(-1, 1) if self.distance < self.length else 0
            self.kind, distance = "edge", self.distance * (1 + scatter)
        gaps = abs(self._remaining - distance)
        index = int(rng.choice(np.flatnonzero(gaps == gaps.min())))
        self._started = self._reached = int(self._remaining[index])
        slack = min(_SLACK + _SLACK_PER_FAILURE * self._failures, _MOST_SLACK)
        allowance = int(slack * self._started) + _EXTRA_STEPS
        return self._waypoints[index], _DRILL_STEPS if self.kind == "drill" else allowance

    def see(self, observation: Any) -> None:
        """Follow how far the learner keeps to the route."""
        if self._views and self.kind == "edge":
            view, ahead = hash_of(observation), range(self._reached - _MOST_SKIPPED, self._reached)
            self._reached = next((at for at in ahead if (at, view) in self._views), self._reached)

    def record(self, succeeded: bool, steps: int) -> None:
        self.steps += steps
        if self.kind != "edge":
            return
        growth, growth_per_streak, shrinkage = self._pace
        if succeeded:
            self._farthest_won = max(self._farthest_won, self._started)
            self._whole_wins += self.distance >= self.length
            growth += growth_per_streak * self._successes
            self.distance = min(growth * self.distance + 1, self.length)
            self._successes, self._failures = self._successes + 1, 0
        else:
            self.distance = max(shrinkage * self.distance, self._nearest)
            self._successes, self._failures = 0, self._failures + 1
            self._left_at, self._retry_is_due = self._reached, self._reached < self._started
