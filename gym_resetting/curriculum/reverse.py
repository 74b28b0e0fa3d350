"""Our curriculum: start near the end of a route, and ever farther back as the learner succeeds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from gym_resetting.curriculum.base import ActiveRoute, Curriculum, Restart, Segment
from gym_resetting.curriculum.settings import CurriculumSettings
from gym_resetting.spaces.values import hash_of

_DRILL_SPAN = 0.8, 1.3  # Times the distance of the frontier.
_MOST_SKIPPED = 3  # States of the route, by a learner that still counts as following it.


@dataclass(frozen=True, kw_only=True)
class ReverseSettings(CurriculumSettings):
    """The settings of `ReverseCurriculum`, on top of those of every curriculum."""

    growth: float = 1.05  # A success multiplies the distance of the frontier by this...
    growth_per_streak: float = 0.1  # ...and this more for each earlier success in a row.
    shrinkage: float = 0.95  # A failure multiplies it by this.
    long_growth: float = 1.15  # `growth` on a long route, where one step means less.
    long_growth_per_streak: float = 0.15  # `growth_per_streak` there.
    long_shrinkage: float = 0.93  # `shrinkage` there.
    scatter: float = 0.25  # A start lies within this share of the frontier's distance.
    slack: float = 1.5  # A segment may take this many times the route's own steps...
    slack_per_failure: float = 0.25  # ...and this more for each failure in a row...
    most_slack: float = 4.0  # ...up to this...
    extra_steps: int = 8  # ...and so many steps on top.
    drill_share: float = 0.75  # Of the segments after a failure. 0 switches retries off too.
    at_the_mistake: float = 0.7  # The share of drills from where the learner left the route.
    drill_steps: int = 2  # The length of a drill.
    wins_to_master: int = 3  # From the beginning of a route.
    head_start: float = 0.6  # A new route begins at this share of the progress on earlier ones.
    life_per_step: int = 200  # Steps of practice for each of a route's own, before it makes room...
    least_life: int = 2000  # ...and at least so many.
    fluent_head_start: float = 0.9  # `head_start` for short fluent routes, which teach by variety.
    fluent_life_per_step: int = 25  # `life_per_step` for those.
    fluent_least_life: int = 500  # `least_life` for those.


class ReverseCurriculum(Curriculum):
    """Keeps a frontier on each route, where the learner has something to learn.

    A success moves the frontier back, and a failure moves it forward. With discrete actions a
    failure is often one wrong action, and a whole segment gives only one try at it. So a failure is
    followed by a retry from the state at which the learner left the route, and by drills: very
    short segments from there, or from near the frontier.
    """

    settings: ReverseSettings = ReverseSettings()

    def __init__(self, settings: ReverseSettings | None = None) -> None:
        self.settings = ReverseSettings.checked(settings)

    def add_route(self, route: ActiveRoute) -> None:
        route.data = Frontier(route, self.settings)

    def next_start(self, routes: Sequence[ActiveRoute], rng: np.random.Generator) -> Restart:
        route = routes[int(rng.integers(len(routes)))]
        self._frontier: Frontier = route.data
        return self._frontier.next_start(route, rng)

    def observe(self, observation: Any) -> None:
        self._frontier.follow(observation)

    def update(self, segment: Segment) -> None:
        if segment.restart is not None:
            self._frontier.move(segment.restart.route, segment.succeeded)


class Frontier:
    """The schedule on one route.

    Attributes:
        distance: From the frontier to the route's end.
        life: The steps of practice after which the route makes room. An expensive one gets more.
    """

    def __init__(self, route: ActiveRoute, settings: ReverseSettings) -> None:
        self._settings = s = settings
        self._pace = s.growth, s.growth_per_streak, s.shrinkage
        head_start, per_step, least = s.head_start, s.life_per_step, s.least_life
        if route.is_long:
            self._pace = s.long_growth, s.long_growth_per_streak, s.long_shrinkage
        elif route.is_fluent:
            head_start = s.fluent_head_start
            per_step, least = s.fluent_life_per_step, s.fluent_least_life
        self.life = max(
            least, per_step * route.length, s.practice_per_search_step * route.search_steps
        )
        self._nearest = int(route.distances.min())
        self.distance = max(head_start * route.prior_progress * route.length, self._nearest)
        stops = route.trajectory.stops if route.suits_drills and s.drill_share else ()
        self._views = {(distance, hash_of(state.observation)) for distance, state in stops}
        self._kind: Literal["frontier", "retry", "drill"] = "frontier"  # Of the latest segment.
        self._successes = self._failures = self._whole_wins = 0
        self._retry_is_due = False
        self._started = self._reached = self._left_at = self._farthest_won = 0  # Distances.

    def next_start(self, route: ActiveRoute, rng: np.random.Generator) -> Restart:
        """A retry if one is due, else perhaps a drill after a failure, and else the frontier."""
        s = self._settings
        if self._retry_is_due:
            self._kind, distance, self._retry_is_due = "retry", float(self._left_at), False
        elif route.suits_drills and self._failures and rng.random() < s.drill_share:
            self._kind, distance = "drill", self.distance * rng.uniform(*_DRILL_SPAN) + rng.random()
            if rng.random() < s.at_the_mistake:
                # Values spread from the farthest success, so a drill beyond it teaches little.
                distance = min(self._left_at + int(rng.integers(-1, 2)), self._farthest_won + 1)
        else:
            scatter = s.scatter * rng.uniform(-1, 1) if self.distance < route.length else 0
            self._kind, distance = "frontier", self.distance * (1 + scatter)
        restart = route.restart(distance, rng)
        self._started = self._reached = restart.distance
        if self._kind == "drill":
            return restart._replace(max_steps=s.drill_steps, is_drill=True)
        slack = min(s.slack + s.slack_per_failure * self._failures, s.most_slack)
        return restart._replace(max_steps=int(slack * restart.distance) + s.extra_steps)

    def follow(self, observation: Any) -> None:
        """Follow how far the learner keeps to the route."""
        if self._views and self._kind == "frontier":
            view, ahead = hash_of(observation), range(self._reached - _MOST_SKIPPED, self._reached)
            self._reached = next((at for at in ahead if (at, view) in self._views), self._reached)

    def move(self, route: ActiveRoute, succeeded: bool) -> None:
        """Hear of a segment's outcome. Only one from the frontier moves the frontier."""
        growth, growth_per_streak, shrinkage = self._pace
        if self._kind == "frontier" and succeeded:
            self._farthest_won = max(self._farthest_won, self._started)
            self._whole_wins += self.distance >= route.length
            growth += growth_per_streak * self._successes
            self.distance = min(growth * self.distance + 1, route.length)
            self._successes, self._failures = self._successes + 1, 0
        elif self._kind == "frontier":
            self.distance = max(shrinkage * self.distance, self._nearest)
            self._successes, self._failures = 0, self._failures + 1
            self._left_at, self._retry_is_due = self._reached, self._reached < self._started
        route.is_mastered = self._whole_wins >= self._settings.wins_to_master
        route.progress = 1.0 if route.is_mastered else self._farthest_won / (route.length + 1)
        route.is_done = route.steps > self.life
