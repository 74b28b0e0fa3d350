"""The routes that are being practised. With several at once, no level is learned by heart."""

from dataclasses import dataclass

import numpy as np

from gym_resetting.backtrack.lessons import Example, examples_in
from gym_resetting.backtrack.library import Entry
from gym_resetting.backtrack.schedule import Practice
from gym_resetting.backtrack.simulator import Found

_MOST_ROUTES, _MOST_BYTES = 4, 128 * 2**20
_LIFE_PER_STEP, _LEAST_LIFE = 200, 2000  # Steps of practice, before a route makes room.
_PRACTICE_PER_SEARCH_STEP, _LEAST_GAP, _LONG = 3, 150, 100
_HEAD_START, _EDGE_RATE = 0.6, 0.3


@dataclass(eq=False)
class Member:
    practice: Practice
    entry: Entry | None
    cost: int  # The steps that it took to get.
    found: Found
    is_handed_over: bool = False


class Pool:
    """A route leaves when it is mastered, or has served its time. Dear ones serve longer.

    Attributes:
        edge: The share of a route, from its end, that the learner had learned of those that have
            left. A new route is begun some way towards it.
    """

    def __init__(self) -> None:
        self.members: list[Member] = []
        self.edge = 0.0
        self._owed = 0.0  # Steps of practice, before another route is worth its cost.
        self._has_all = False

    def __bool__(self) -> bool:
        return bool(self.members)

    @property
    def wants_route(self) -> bool:
        size = sum(member.practice.size for member in self.members)
        has_room = len(self.members) < _MOST_ROUTES and size < _MOST_BYTES and not self._has_all
        return has_room and self._owed <= 0

    def pay(self, search_steps: int) -> None:
        self._owed = max(self._owed, 0) + _PRACTICE_PER_SEARCH_STEP * search_steps + _LEAST_GAP

    def earn(self, steps: int) -> None:
        self._owed -= steps

    def add(self, entry: Entry | None, found: Found, cost: int, drills: bool) -> Practice | None:
        """None if it has that route already, as where the env has only one level."""
        if entry is not None and any(member.entry is entry for member in self.members):
            self._has_all = True
            return None
        length = len(found.actions) / _LONG
        practice = Practice(found.stops, _HEAD_START * self.edge, drills, is_long=length > 1)
        self._owed *= max(1, length)  # A long way takes long to learn by heart.
        self.members.append(Member(practice, entry, cost, found))
        return practice

    def new_examples(self, again: bool) -> list[Example]:
        """Of the routes that were not asked for before, or `again` of all."""
        new = [member for member in self.members if again or not member.is_handed_over]
        for member in new:
            member.is_handed_over = True
        return [example for member in new for example in examples_in(member.found)]

    def choose(self, rng: np.random.Generator) -> Member:
        return self.members[int(rng.integers(len(self.members)))]

    def is_done_with(self, member: Member) -> bool:
        practice = member.practice
        life = max(
            _LEAST_LIFE, _LIFE_PER_STEP * practice.length, _PRACTICE_PER_SEARCH_STEP * member.cost
        )
        return practice.mastered or practice.steps > life

    def remove(self, member: Member) -> None:
        self.members = [other for other in self.members if other is not member]
        self.edge += _EDGE_RATE * (member.practice.share_learned - self.edge)
        self._has_all = False

    def clear(self) -> None:
        self.members, self._has_all = [], False
