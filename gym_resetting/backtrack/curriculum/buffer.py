"""The routes that are being practised, and when another is worth its cost."""

from dataclasses import dataclass
from typing import Any

from gym_resetting.backtrack.curriculum.base import ActiveRoute, CurriculumSettings
from gym_resetting.backtrack.search.library import Entry
from gym_resetting.backtrack.search.source import Offer
from gym_resetting.backtrack.values import same_options
from gym_resetting.interop.values import copied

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
    """Holds a few routes for each set of options of `reset`, which take turns.

    A route for a score is held alone, since it replaces a worse one.

    Attributes:
        members: The routes for the present options, the present one first. Others are set aside.
        wastes_routes: Whether the last route to be dropped from those was never practised.
        progress: A running mean of the progress on the routes that have left.
    """

    def __init__(self, settings: CurriculumSettings) -> None:
        self.members: list[Member] = []
        self._settings, self.progress = settings, 0.0
        self._owed = 0.0  # Steps of practice, before another route is worth its cost.
        self._has_all = self.wastes_routes = False
        self.options: dict[str, Any] | None = None
        self._set_aside: list[Member] = []  # The oldest is first.

    def __bool__(self) -> bool:
        return bool(self.members)

    @property
    def member(self) -> Member | None:
        """The route whose turn it is."""
        return self.members[0] if self.members else None

    @property
    def wants_route(self) -> bool:
        is_full = len(self.members) >= self._settings.most_routes or self._has_all
        return not (is_full or any(map(_is_scored, self.members))) and self._owed <= 0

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
        return self._set_aside + self.members

    def next_turn(self) -> Member | None:
        """Make the route that has waited longest the present one."""
        self.members = self.members[1:] + self.members[:1]
        return self.member

    def use_options(self, options: dict[str, Any] | None) -> None:
        """Set aside the routes that were found with other options, which may mean another task."""
        if same_options(options, self.options):
            return
        self.options, self._has_all, waiting = copied(options), False, self._all
        self.members = [each for each in waiting if same_options(each.options, options)]
        self._set_aside = [each for each in waiting if each not in self.members]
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
        member = Member(route, offer.entry, offer.options, offer.found.size)
        if same_options(offer.options, self.options):
            is_alone = any(map(_is_scored, [member, *self.members]))
            self.members = [member] if is_alone else [*self.members, member]
        else:  # The options have changed while the route was being searched.
            self._set_aside.append(member)
        return route

    def drop_oldest_set_aside(self) -> bool:
        """Make room, and say whether there was any to make."""
        return bool(self._set_aside and self._set_aside.pop(0))

    def remove(self, member: Member) -> None:
        """Let a route go, and remember how far the learner got on it."""
        self.progress += _PROGRESS_RATE * (member.route.progress - self.progress)
        self.members, self._has_all = [each for each in self.members if each is not member], False

    def renew(self, member: Member) -> ActiveRoute:
        """Take up a route again, as if it were new."""
        self.remove(member)
        old, member.route = member.route, ActiveRoute(member.route.trajectory)
        member.route.prior_progress = self.progress
        self.members.append(member)
        member.route.restarts_are_free = old.restarts_are_free
        member.route.is_fluent = old.is_fluent
        return member.route


def _is_scored(member: Member) -> bool:
    return member.route.trajectory.score is not None
