"""Our curriculum: start near the end of a route, and ever farther back as the learner succeeds."""

from dataclasses import dataclass

import numpy as np

from gym_resetting.backtrack.curriculum.base import (
    ActiveRoute,
    Curriculum,
    CurriculumSettings,
    Restart,
    Segment,
)


@dataclass(frozen=True, kw_only=True)
class ReverseSettings(CurriculumSettings):
    """The settings of `ReverseCurriculum`, on top of those of every curriculum."""

    growth: float = 1.15  # A success multiplies the distance of the frontier by this...
    growth_per_streak: float = 0.15  # ...and this more for each earlier success in a row.
    shrinkage: float = 0.93  # A failure multiplies it by this.
    slack: float = 1.5  # A segment may take this many times the route's own steps...
    slack_per_failure: float = 0.1  # ...and this more for each failure in a row...
    most_slack: float = 4.0  # ...up to this...
    extra_steps: int = 8  # ...and so many steps on top.
    drills_after: int = 6  # Failures since the farthest success.
    drill_span: float = 0.15  # Drills begin within this share of the distance of the last success.
    drill_length: float = 0.05  # One takes this share of that distance...
    drill_steps: int = 3  # ...and so many steps more.
    head_start: float = 0.6  # A new route begins at this share of the progress on earlier ones.
    life_per_step: int = 200  # Steps of practice for each of a route's own, before it makes room...
    least_life: int = 2000  # ...and at least so many.
    fluent_head_start: float = 0.9  # `head_start` for short fluent routes, which teach by variety.
    fluent_life_per_step: int = 25  # `life_per_step` for those.
    fluent_least_life: int = 500  # `least_life` for those.


class ReverseCurriculum(Curriculum):
    """Keeps a frontier on each route, where the learner has something to learn.

    A success moves the frontier back, and a failure moves it forward. A policy may have learned to
    avoid the right action just beyond the frontier, and a whole segment gives only one try at it.
    So once the frontier has stalled, each failure is followed by as many steps of drills: very
    short segments from just beyond the last success.
    """

    settings: ReverseSettings = ReverseSettings()

    def __init__(self, settings: ReverseSettings | None = None) -> None:
        self.settings = ReverseSettings.checked(settings)

    def add_route(self, route: ActiveRoute) -> None:
        route.data = Frontier(route, self.settings)

    def next_start(self, route: ActiveRoute, rng: np.random.Generator) -> Restart:
        return route.data.next_start(route, rng)

    def update(self, segment: Segment) -> None:
        if segment.restart is not None:
            segment.restart.route.data.move(segment.restart, segment.succeeded, segment.steps)


class Frontier:
    """The schedule on one route.

    Attributes:
        distance: From the frontier to the route's end.
        life: The steps of practice after which the route makes room. An expensive one gets more.
    """

    def __init__(self, route: ActiveRoute, settings: ReverseSettings) -> None:
        self._settings = s = settings
        head_start, per_step, least = s.head_start, s.life_per_step, s.least_life
        if route.is_fluent and route.length < s.long_route:
            head_start = s.fluent_head_start
            per_step, least = s.fluent_life_per_step, s.fluent_least_life
        self.life = max(
            least, per_step * route.length, s.practice_per_search_step * route.search_steps
        )
        self._nearest = int(route.distances.min())
        self.distance = max(head_start * route.prior_progress * route.length, self._nearest)
        self._successes = self._failures = 0  # In a row.
        self._last_won = self._beyond = self._farthest_won = 0  # Distances.
        self._stalls = self._drill_steps_due = 0

    def next_start(self, route: ActiveRoute, rng: np.random.Generator) -> Restart:
        """A drill if one is due, and else a segment from the frontier."""
        s = self._settings
        if self._drill_steps_due > 0:
            beyond = self._beyond
            drill = route.restart(beyond + (s.drill_span * beyond + 1) * rng.random() ** 2, rng)
            steps = int(s.drill_length * beyond) + s.drill_steps
            return drill._replace(max_steps=steps, is_drill=True)
        restart = route.restart(self.distance, rng)
        slack = min(s.slack + s.slack_per_failure * self._failures, s.most_slack)
        return restart._replace(max_steps=int(slack * restart.distance) + s.extra_steps)

    def move(self, restart: Restart, succeeded: bool, steps: int) -> None:
        """Note a segment's outcome. A drill does not move the frontier."""
        s, route = self._settings, restart.route
        if restart.is_drill:
            self._drill_steps_due -= steps
        elif succeeded:
            if restart.distance > self._farthest_won:
                self._farthest_won, self._stalls = restart.distance, 0
            self._last_won, route.is_mastered = restart.distance, self.distance >= route.length
            growth = s.growth + s.growth_per_streak * self._successes
            self.distance = min(growth * self.distance + 1, route.length)
            self._successes, self._failures = self._successes + 1, 0
        else:
            self.distance = max(s.shrinkage * self.distance, self._nearest)
            self._successes, self._failures, self._stalls = 0, self._failures + 1, self._stalls + 1
            if route.restarts_are_free and self._last_won and self._stalls >= s.drills_after:
                farther = route.distances[route.distances > self._last_won]
                self._drill_steps_due, self._beyond = steps, int(farther.min(initial=route.length))
        route.progress = 1.0 if route.is_mastered else self._farthest_won / (route.length + 1)
        route.is_done = route.steps > self.life
