"""The restart schedule: how far from success the learner starts, on one level."""

from typing import Any

import numpy as np

from gym_resetting.backtrack.simulator import Stops, Waypoint
from gym_resetting.snapshots.ways import Place

_GROWTH, _GROWTH_PER_STREAK, _SHRINKAGE = 1.15, 0.15, 0.93
# A segment may take this many times the route's own steps. Each failure in a row allows more.
_SLACK, _SLACK_PER_FAILURE, _MOST_SLACK, _EXTRA_STEPS = 1.5, 0.1, 4.0, 10
_PATIENCE_PER_STEP, _LEAST_PATIENCE = 500, 5000
_STALLED = 6  # Failures since the farthest success, after which drills begin.
_DRILL_SPAN, _DRILL_SHARE, _DRILL_STEPS = 0.15, 0.05, 3
_TRIAL_SLACK, _TRIAL_EXTRA = 2, 10  # A trial may take about twice the longest route.
_FIRST_WHOLE_TRIAL, _PRACTICE_PER_WHOLE_STEP = 500, 10
_GIVEN_UP_IN_A_ROW = 3


class Practice:
    """The learner's practice along one route.

    The learner starts `distance` steps from the end. A success moves that back, and a failure
    moves it forward, so that it stays at the edge of what has been learned.

    A policy may have learned to avoid the one right action just beyond that edge, and a whole
    segment gives it only one try there. So when progress stalls, each failure is followed by as
    many steps of drills: very short segments from just beyond the last success.
    """

    def __init__(self, stops: Stops) -> None:
        self._remaining = np.array([remaining for remaining, _ in stops], int)
        self._waypoints = [waypoint for _, waypoint in stops]
        self.length = int(self._remaining.max(initial=0))
        self.distance = self._nearest = float(self._remaining.min(initial=self.length))
        self.finished = not stops  # Mastered, or given up for a new level.
        self.mastered = False
        self._steps = self._successes = self._failures = 0
        self._started = self._last_won = self._farthest_won = 0  # Distances.
        self._stalls = self._drill_steps = 0

    def __getstate__(self) -> dict[str, Any]:
        """Each place comes after the one before it, or copying would recurse down the chain."""
        places: dict[int, Place] = {}
        for waypoint in self._waypoints:
            place: Place | None = waypoint.place
            while place is not None and id(place) not in places:
                places[id(place)], place = place, place.before
        return {"_in_order": sorted(places.values(), key=lambda place: place.steps), **vars(self)}

    @property
    def share_learned(self) -> float:
        """The part of the route, counted from its end, from which the learner has succeeded."""
        return 1.0 if self.mastered else self._farthest_won / (self.length + 1)

    @property
    def is_drilling(self) -> bool:
        return self._drill_steps > 0

    def next_start(self, rng: np.random.Generator) -> tuple[Waypoint, int]:
        """Where to restart, and the steps allowed from there."""
        if self.is_drilling:
            beyond = self._remaining[self._remaining > self._last_won]
            nearest = beyond.min(initial=self.length)
            index = self._stop_at(nearest + (_DRILL_SPAN * nearest + 1) * rng.random() ** 2, rng)
            return self._waypoints[index], int(_DRILL_SHARE * nearest) + _DRILL_STEPS
        index = self._stop_at(self.distance, rng)
        self._started = int(self._remaining[index])
        slack = min(_SLACK + _SLACK_PER_FAILURE * self._failures, _MOST_SLACK)
        return self._waypoints[index], int(slack * self._remaining[index]) + _EXTRA_STEPS

    def _stop_at(self, distance: float, rng: np.random.Generator) -> int:
        gaps = abs(self._remaining - distance)
        return int(rng.choice(np.flatnonzero(gaps == gaps.min())))

    def record(self, succeeded: bool, steps: int) -> None:
        self._steps += steps
        self.finished = self._steps > max(_LEAST_PATIENCE, _PATIENCE_PER_STEP * self.length)
        if self.is_drilling:
            self._drill_steps -= steps
        elif succeeded:
            if self._started > self._farthest_won:
                self._farthest_won, self._stalls = self._started, 0
            self._last_won = self._started
            self.mastered = self.distance >= self.length
            self.finished |= self.mastered
            growth = _GROWTH + _GROWTH_PER_STREAK * self._successes
            self.distance = min(growth * self.distance + 1, self.length)
            self._successes, self._failures = self._successes + 1, 0
        else:
            self.distance = max(_SHRINKAGE * self.distance, self._nearest)
            self._successes, self._failures = 0, self._failures + 1
            self._stalls += 1
            self._drill_steps = steps if self._stalls >= _STALLED and self._last_won else 0


class Trials:
    """How long the learner may try from the env's own start, between practice.

    A trial is short as a rule. But a route that was found by luck may be shorter than any way that
    works reliably. So where steps have chance in them, whole trials take a tenth of the time of
    practice. Elsewhere the learner may just be slow, and gets one when routes keep being given up.
    """

    def __init__(self) -> None:
        self.whole_one_is_due = False
        self._longest_route = self._practised = self._given_up = 0
        self._whole = self._last_whole = _FIRST_WHOLE_TRIAL // _TRIAL_SLACK

    def allowance(self) -> int:
        short = _TRIAL_SLACK * self._longest_route + _TRIAL_EXTRA
        return _TRIAL_SLACK * max(self._whole, short) if self.whole_one_is_due else short

    def after_search(self, practice: Practice) -> None:
        self._longest_route = max(self._longest_route, practice.length)

    def after_practice(self, practice: Practice, steps: int, has_chance: bool) -> None:
        self._practised += steps
        overdue = has_chance and self._practised >= _PRACTICE_PER_WHOLE_STEP * self._last_whole
        if practice.finished:
            self._given_up = 0 if practice.mastered else self._given_up + 1
        self.whole_one_is_due = overdue or (
            practice.finished and self._given_up >= _GIVEN_UP_IN_A_ROW
        )

    def after_trial(self, steps: int, was_cut: bool) -> None:
        if self.whole_one_is_due:
            self._whole = steps if was_cut else self._whole  # So the next has twice as long.
            self._last_whole = max(steps, _FIRST_WHOLE_TRIAL // _PRACTICE_PER_WHOLE_STEP)
            self.whole_one_is_due, self._practised = False, 0
