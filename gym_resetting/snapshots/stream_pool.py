"""Making random streams part of the state, so that a search meets the noise that a replay will."""

from collections.abc import Hashable
from typing import Any

from gym_resetting.snapshots.state import Snapshot
from gym_resetting.snapshots.values import bytes_in, hash_of


class StreamPool:
    """Lets snapshots share equal states of random streams, which are large and seldom all new."""

    def __init__(self) -> None:
        self._latest: dict[int, tuple[int, Any]] = {}

    def share(self, saved: Snapshot) -> Hashable:
        """Returns a mark that is equal for equal streams, and adds their size to the snapshot's."""
        streams = saved.state_dict.streams
        states = [*(entry.contents for entry in streams), *(saved.globals or ())]
        marks = tuple(map(_mark, states))
        for at, mark in enumerate(marks):
            if at in self._latest and self._latest[at][0] == mark:
                states[at] = self._latest[at][1]
            else:
                self._latest[at] = mark, states[at]
                saved.state_dict.size += bytes_in(states[at])
        streams[:] = (
            entry._replace(contents=state) for entry, state in zip(streams, states, strict=False)
        )
        saved.globals = saved.globals and tuple(states[len(streams) :])
        return marks


def _mark(state: Any) -> int:
    try:
        return hash(state) if isinstance(state, tuple) else hash_of(state)
    except TypeError:  # It holds an array.
        return hash_of(state)
