"""Letting the wrapper's own resets look at an env's next levels without using them up.

An iterator cannot be rewound. So a `Lookahead` takes its place, and keeps for the learner's
episodes whatever our resets have drawn.
"""

import collections
import contextlib
from collections.abc import Iterator
from typing import Any

from gym_resetting.snapshots.parts import Opaque, Part
from gym_resetting.snapshots.state_dict import StateDict
from gym_resetting.snapshots.values import copied_or

_MOST_AHEAD = 64  # Items. After these our resets see the same ones again.


class Lookahead:
    """An iterator with the items of `source`, of which none is used up while `position` is set."""

    def __init__(self, source: Iterator[Any]) -> None:
        self.source, self.was_peeked = source, False
        self.position: int | None = None
        self._ahead: collections.deque[Any] = collections.deque()
        self._latest: list[Any] = []

    def __iter__(self) -> "Lookahead":
        return self

    def __next__(self) -> Any:
        if self.position is None:
            self._latest = [self._ahead.popleft() if self._ahead else next(self.source)]
            return self._latest[0]
        if len(self._ahead) <= self.position and len(self._ahead) < _MOST_AHEAD:
            with contextlib.suppress(StopIteration):  # That is for the learner's reset to meet.
                self._ahead.append(next(self.source))
        if not (items := self._ahead or self._latest):
            raise StopIteration
        item, self.was_peeked = items[self.position % len(items)], True
        self.position += 1
        return copied_or(item, item)  # The env may change its level as it is played.

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "source":  # Copying asks before `source` is there.
            raise AttributeError(name)
        return getattr(self.source, name)


class Lookaheads:
    """The stand-ins for the iterators of one env."""

    def __init__(self) -> None:
        self._places: list[tuple[type[Part], Any, Any]] = []  # A part, its holder and a key.
        self._resets = 0

    def find_in(self, state_dict: StateDict) -> bool:
        """Stand in for each iterator that the env holds. Returns whether it has any."""
        hidden = {id(entry.holder) for entry in state_dict.having(Opaque)}
        self._places = [
            (part, holder, key)
            for part, holder, contents in (state_dict.entries if hidden else ())
            for key, value in part.items(contents) or ()
            if id(value) in hidden and issubclass(type(value), Iterator)
        ]
        self.renew()
        return bool(self._places)

    def keep_those_of_resets(self) -> None:
        """Give back the iterators from which no reset of ours has drawn."""
        for place, lookahead in self._in_place():
            if not lookahead.was_peeked:
                place[0].put(*place[1:], lookahead.source)
                self._places = [other for other in self._places if other is not place]

    def renew(self) -> None:
        """Stand in for any new iterator that the env has made, as for another pass."""
        for part, holder, key in self._places:
            value = part.get(holder, key)
            if isinstance(value, Iterator) and not isinstance(value, Lookahead):
                part.put(holder, key, Lookahead(value))

    @contextlib.contextmanager
    def peeking(self) -> Iterator[None]:
        """A block for one reset of ours. Each looks a level farther on, as the learner's would."""
        lookaheads = [lookahead for _, lookahead in self._in_place()]
        try:
            for lookahead in lookaheads:
                lookahead.position = self._resets
            yield
        finally:
            self._resets = (self._resets + 1) % _MOST_AHEAD
            for lookahead in lookaheads:
                lookahead.position = None

    def _in_place(self) -> list[tuple[Any, Lookahead]]:
        held = ((place, place[0].get(*place[1:])) for place in self._places)
        return [(place, value) for place, value in held if isinstance(value, Lookahead)]
