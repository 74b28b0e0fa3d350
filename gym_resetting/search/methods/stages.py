"""Stages of a discrete search, after width-based planning (Lipovetzky and Geffner, 2012).

A state with a fact that the level has never shown begins a stage. Within a stage, only a state
with a new pose, or with other facts, is worth going on from.
"""

import collections
import itertools
from collections.abc import Hashable

from gym_resetting.search.state_facts import Fact, Label, Reading

_MOST_FACTS = 40  # Under one attribute. With more, it is a log or a score, and no progress.
_POSE_BYTES = 100


class Stages:
    """The stages of one level. `latest` is the number of the newest."""

    def __init__(self) -> None:
        self._known: set[Fact] = set()
        self._counts: collections.Counter[Label] = collections.Counter()
        self._seen: dict[Hashable, set[Hashable]] = collections.defaultdict(set)
        self._numbers = itertools.count()
        self.latest = self.size = 0

    def place(self, reading: Reading, view: Hashable, stage: int) -> tuple[int, bool]:
        """The stage of a state that was reached from `stage`, and whether it is new there."""
        facts = frozenset(fact for fact in reading.facts if self._counts[fact[0]] < _MOST_FACTS)
        if new := facts - self._known:
            if self._known:
                self._counts.update({label for label, *_ in new})
            self._known |= new
            stage = self.latest = next(self._numbers)
        seen, pose = self._seen[stage, hash(facts)], reading.pose or {view}
        is_new = not pose <= seen
        self.size += _POSE_BYTES * len(pose - seen)
        seen |= pose
        return stage, is_new
