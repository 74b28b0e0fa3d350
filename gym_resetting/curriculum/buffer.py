"""The route that is being practised, and when another is worth its cost."""

from dataclasses import dataclass
from typing import Any

from gym_resetting.curriculum.base import ActiveRoute
from gym_resetting.curriculum.settings import CurriculumSettings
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


class RouteBuffer:
    """Holds one route for each set of options of `reset`.

    Attributes:
        member: The route for the present options. Others are set aside.
        wastes_routes: Whether the last route to be dropped from those was never practised.
        progress: A running mean of the progress on the routes that have left.
    """

    def __init__(self, settings: CurriculumSettings) -> None:
        self.member: Member | None = None
        self._settings, self.progress = settings, 0.0
        self._owed = 0.0  # Steps of practice, before another route is worth its cost.
        self.wastes_routes = False
        self.options: dict[str, Any] | None = None
        self._set_aside: list[Member] = []  # The oldest is first.

    def __bool__(self) -> bool:
        return self.member is not None

    @property
    def wants_route(self) -> bool:
        return self.member is None and self._owed <= 0

    @property
    def size(self) -> int:
        """The bytes in the states of all routes."""
        return sum(member.size for member in self._all)

    @property
    def held(self) -> int:
        """The number of routes, for any options."""
        return len(self._all)

    @property
    def _all(self) -> list[Member]:
        return [*self._set_aside, self.member] if self.member else self._set_aside

    def use_options(self, options: dict[str, Any] | None) -> None:
        """Set aside a route that was found with other options, which may mean another task."""
        if same_options(options, self.options):
            return
        self.options, waiting = copied(options), self._all
        self.member = next((each for each in waiting if same_options(each.options, options)), None)
        self._set_aside = [each for each in waiting if each is not self.member]
        while len(self._set_aside) > _MOST_SET_ASIDE:
            self.wastes_routes = not self._set_aside.pop(0).route.steps

    def pay(self, search_steps: int) -> None:
        per_step = self._settings.practice_per_search_step
        self._owed = max(self._owed, 0) + per_step * search_steps + self._settings.least_gap

    @property
    def is_in_debt(self) -> bool:
        """Whether there has been too little practice yet to repay the last search."""
        return self._owed > 0

    def forgive(self) -> None:
        self._owed = 0

    def earn(self, steps: int) -> None:
        self._owed -= steps

    def add(self, offer: Offer, search_steps: int) -> ActiveRoute:
        """Take up a route."""
        route = ActiveRoute(offer.found)
        times_long = len(offer.found.actions) / self._settings.long_route
        route.search_steps, route.prior_progress = search_steps, self.progress
        route.restarts_are_free, route.is_fluent = offer.restarts_are_free, offer.is_fluent
        self._owed *= max(times_long, 1)  # A long route takes long to learn by heart.
        member = Member(route, offer.entry, offer.options, offer.found.size)
        if same_options(offer.options, self.options):
            self.member = member
        else:  # The options have changed while the route was being searched.
            self._set_aside.append(member)
        return route

    def drop_oldest_set_aside(self) -> bool:
        """Make room, and say whether there was any to make."""
        return bool(self._set_aside and self._set_aside.pop(0))

    def remove(self) -> None:
        """Let the present route go, and remember how far the learner got on it."""
        assert self.member is not None
        self.progress += _PROGRESS_RATE * (self.member.route.progress - self.progress)
        self.member = None

    def renew(self) -> ActiveRoute:
        """Take up the present route again, as if it were new."""
        member = self.member
        assert member is not None
        self.remove()
        old, member.route = member.route, ActiveRoute(member.route.trajectory)
        member.route.prior_progress, self.member = self.progress, member
        member.route.restarts_are_free = old.restarts_are_free
        member.route.is_fluent = old.is_fluent
        return member.route
