"""The routes that are being practised, and when another is worth its cost."""

from dataclasses import dataclass
from typing import Any

from gym_resetting.curriculum.base import ActiveRoute
from gym_resetting.curriculum.settings import CurriculumSettings
from gym_resetting.routes.trajectory import Example
from gym_resetting.search.library import Entry
from gym_resetting.search.source import Offer
from gym_resetting.spaces.values import copied, same_options

_PROGRESS_RATE = 0.3
_MOST_SET_ASIDE = 16


@dataclass(eq=False)
class Member:
    """A route in the buffer, with what the curriculum need not know of it."""

    route: ActiveRoute
    entry: Entry | None
    options: dict[str, Any] | None  # Of the resets for which it was taken up.
    size: int
    is_handed_over: bool = False


class RouteBuffer:
    """Holds a few routes for each set of options of `reset`.

    Attributes:
        members: The routes for the present options. Others are set aside.
        wastes_routes: Whether the last route to be dropped from those was never practised.
        progress: A running mean of the progress on the routes that have left.
    """

    def __init__(self, settings: CurriculumSettings) -> None:
        self.members: list[Member] = []
        self._settings, self.progress = settings, 0.0
        self._owed = 0.0  # Steps of practice, before another route is worth its cost.
        self._has_all = self.wastes_routes = False
        self._options: dict[str, Any] | None = None
        self._set_aside: list[Member] = []  # The oldest is first.

    def __bool__(self) -> bool:
        return bool(self.members)

    @property
    def wants_route(self) -> bool:
        has_room = len(self.members) < self._settings.most_routes
        has_room &= _size_of(self.members) < self._settings.most_bytes
        return has_room and not self._has_all and self._owed <= 0

    @property
    def size(self) -> int:
        """The bytes in the states of all routes."""
        return _size_of(self.members + self._set_aside)

    @property
    def held(self) -> int:
        """The number of routes, for any options."""
        return len(self.members) + len(self._set_aside)

    def use_options(self, options: dict[str, Any] | None) -> None:
        """Set aside the routes that were found with other options, which may mean another task."""
        if same_options(options, self._options):
            return
        self._options, self._has_all = copied(options), False
        waiting = self._set_aside + self.members
        self.members = [each for each in waiting if same_options(each.options, options)]
        self._set_aside = [each for each in waiting if each not in self.members]
        while len(self._set_aside) > _MOST_SET_ASIDE or (
            len(self._set_aside) > self._settings.most_routes
            and _size_of(self._set_aside + self.members) > self._settings.most_bytes
        ):
            self.wastes_routes = not self._set_aside.pop(0).route.steps

    def pay(self, search_steps: int) -> None:
        per_step = self._settings.practice_per_search_step
        self._owed = max(self._owed, 0) + per_step * search_steps + self._settings.least_gap

    def earn(self, steps: int) -> None:
        self._owed -= steps

    def add(self, offer: Offer, search_steps: int) -> ActiveRoute | None:
        """Take up a route. Returns None if it has that one, as where the env has one level."""
        if offer.entry is not None and any(each.entry is offer.entry for each in self.members):
            self._has_all = True
            return None
        route = ActiveRoute(offer.found)
        times_long = len(offer.found.actions) / self._settings.long_route
        route.search_steps, route.prior_progress = search_steps, self.progress
        route.restarts_are_free, route.is_fluent = offer.restarts_are_free, offer.is_fluent
        self._owed *= max(times_long, 1)  # A long route takes long to learn by heart.
        # The options may have changed while the route was being searched.
        is_due = same_options(offer.options, self._options)
        member = Member(route, offer.entry, offer.options, offer.found.size)
        (self.members if is_due else self._set_aside).append(member)
        return route

    def drop_oldest_set_aside(self) -> bool:
        """Make room, and say whether there was any to make."""
        return bool(self._set_aside and self._set_aside.pop(0))

    def new_examples(self, again: bool) -> list[Example]:
        """The steps of the routes that were not asked for before, or `again` of all."""
        new = [member for member in self.members if again or not member.is_handed_over]
        for member in new:
            member.is_handed_over = True
        return [example for member in new for example in member.route.trajectory.examples()]

    def remove(self, member: Member) -> None:
        self.members = [other for other in self.members if other is not member]
        self.progress += _PROGRESS_RATE * (member.route.progress - self.progress)
        self._has_all = False


def _size_of(members: list[Member]) -> int:
    return sum(member.size for member in members)
