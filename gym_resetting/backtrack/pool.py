"""The routes that are being practised. With several at once, no level is learned by heart."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.backtrack.known_routes import Entry
from gym_resetting.backtrack.lessons import Example, examples_in
from gym_resetting.backtrack.schedule import Practice
from gym_resetting.backtrack.simulator import Trajectory
from gym_resetting.spaces.values import copied, same_options

_MOST_ROUTES, _MOST_BYTES = 4, 128 * 2**20
_PRACTICE_PER_SEARCH_STEP, _LEAST_GAP, _LONG = 3, 150, 100
_EDGE_RATE = 0.3
_MOST_SET_ASIDE = 16


class _Term(NamedTuple):
    """How a route serves."""

    life_per_step: int  # Steps of practice for each of its own, before it makes room.
    least_life: int
    head_start: float  # Where practice begins, as a share of the pool's edge.


# A teacher's short, fluent motions are alike, and teach most by their variety. Exact moves, long
# ways and a search's jerky motions need repeating.
_BRIEF, _THOROUGH = _Term(25, 500, 0.9), _Term(200, 2000, 0.6)


@dataclass(eq=False)
class Member:
    practice: Practice
    entry: Entry | None
    life: int  # The steps of practice after which it makes room.
    found: Trajectory
    options: dict[str, Any] | None  # Of the resets for which it was taken up.
    is_handed_over: bool = False

    @property
    def is_done(self) -> bool:
        return self.practice.mastered or self.practice.steps > self.life


class Pool:
    """A route leaves when it is mastered, or has served its time. Dear ones serve longer.

    Attributes:
        members: The routes for the present options of `reset`. Others are set aside.
        wastes_routes: Whether the last route to be dropped from those was never practised.
        edge: The share of a route, from its end, that the learner had learned of those that have
            left. A new route is begun some way towards it.
    """

    def __init__(self) -> None:
        self.members: list[Member] = []
        self.edge = 0.0
        self._owed = 0.0  # Steps of practice, before another route is worth its cost.
        self._has_all = self.wastes_routes = False
        self._options: dict[str, Any] | None = None
        self._set_aside: list[Member] = []  # The oldest is first.

    def __bool__(self) -> bool:
        return bool(self.members)

    @property
    def wants_route(self) -> bool:
        has_room = len(self.members) < _MOST_ROUTES and _size_of(self.members) < _MOST_BYTES
        return has_room and not self._has_all and self._owed <= 0

    @property
    def held(self) -> int:
        """The number of routes, for any options."""
        return len(self.members) + len(self._set_aside)

    def use_options(self, options: dict[str, Any] | None) -> None:
        """Options may choose another task, so a route waits until its own are given again."""
        if same_options(options, self._options):
            return
        self._options, self._has_all = copied(options), False
        waiting = self._set_aside + self.members
        self.members = [each for each in waiting if same_options(each.options, options)]
        self._set_aside = [each for each in waiting if each not in self.members]
        while len(self._set_aside) > _MOST_SET_ASIDE or (
            len(self._set_aside) > _MOST_ROUTES
            and _size_of(self._set_aside + self.members) > _MOST_BYTES
        ):
            self.wastes_routes = not self._set_aside.pop(0).practice.steps

    def pay(self, search_steps: int) -> None:
        self._owed = max(self._owed, 0) + _PRACTICE_PER_SEARCH_STEP * search_steps + _LEAST_GAP

    def earn(self, steps: int) -> None:
        self._owed -= steps

    def add(
        self, entry: Entry | None, found: Trajectory, cost: int, drills: bool, is_fluent: bool
    ) -> Practice | None:
        """None if it has that route already, as where the env has only one level."""
        if entry is not None and any(member.entry is entry for member in self.members):
            self._has_all = True
            return None
        is_long = len(found.actions) > _LONG
        term = _BRIEF if is_fluent and not is_long else _THOROUGH
        practice = Practice(found.stops, term.head_start * self.edge, drills, is_long)
        if is_long:  # It takes long to learn by heart.
            self._owed *= len(found.actions) / _LONG
        life = max(
            term.least_life, term.life_per_step * practice.length, _PRACTICE_PER_SEARCH_STEP * cost
        )
        self.members.append(Member(practice, entry, life, found, self._options))
        return practice

    def new_examples(self, again: bool) -> list[Example]:
        """Of the routes that were not asked for before, or `again` of all."""
        new = [member for member in self.members if again or not member.is_handed_over]
        for member in new:
            member.is_handed_over = True
        return [example for member in new for example in examples_in(member.found)]

    def choose(self, rng: np.random.Generator) -> Member:
        return self.members[int(rng.integers(len(self.members)))]

    def remove(self, member: Member) -> None:
        self.members = [other for other in self.members if other is not member]
        self.edge += _EDGE_RATE * (member.practice.share_learned - self.edge)
        self._has_all = False


def _size_of(members: list[Member]) -> int:
    return sum(member.practice.size for member in members)
