"""What holds in a state of an env that we know nothing of, read off the attributes of its objects.

A fact is a count, such as "two of the things under Door.is_open are True". It says nothing of
where, so carrying a thing to yet another cell makes no new fact.
"""

import collections
import itertools
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.snapshots import parts
from gym_resetting.snapshots.comparing import plain
from gym_resetting.snapshots.state_dict import StateDict
from gym_resetting.snapshots.survey import Survey
from gym_resetting.spaces.values import is_record

_RESTLESS = 0.1  # The share of random steps on which an attribute of the pose changes, at least.
_MOST_CELLS = 10_000  # Of an array that is read.
_AXES = (2, 3)

Label = tuple[str, Any]  # A class and its attribute.
Fact = tuple[Label, Hashable, int]


class Reading(NamedTuple):
    """The facts of one state, and the agent's pose."""

    facts: frozenset[Fact]
    pose: set[Hashable]  # What most steps change: as a whole, or cell by cell if it is a map.


class FactReader:
    """Reads facts, having learned from a survey which attributes change all the time."""

    def __init__(self, survey: Survey) -> None:
        changes: collections.Counter[Label] = collections.Counter()
        steps, self._has_tables = 0, set[Label]()
        for rollout in survey.rollouts:
            state_dicts = [
                rollout.saved.state_dict,
                *(step.saved.state_dict for step in rollout.steps),
            ]
            for before, after in itertools.pairwise(map(self._values, state_dicts)):
                changes.update(label for label in after if after[label] != before.get(label))
                steps += 1
        self._restless = {label for label, count in changes.items() if count > _RESTLESS * steps}
        clocks = {key for path in survey.clocks for _, key in path[-2:] if isinstance(key, str)}
        moving = sorted((label for label in self._restless if label[1] not in clocks), key=str)
        # A map may show the agent among all else, so it is the pose only for want of a better.
        self._pose = [label for label in moving if label not in self._has_tables] or moving
        self._maps = {label for label in moving if label in self._has_tables}

    def read(self, state_dict: StateDict) -> Reading:
        """Count what lies under the steady attributes, and take the others as the pose."""
        values = self._values(state_dict)
        facts = frozenset(
            (label, value, count)
            for label, held in values.items()
            if label not in self._restless or label in self._maps
            for value, count in _counts(held)
        )
        pose = [value for label in self._pose for value in values.get(label, ())]
        if self._maps.intersection(self._pose):
            return Reading(facts, set(map(hash, enumerate(pose))))
        return Reading(facts, {repr(pose)} if pose else set())

    def _values(self, state_dict: StateDict) -> dict[Label, list[Any]]:
        """All that lies under each attribute. A position is one tuple."""
        index, seen = state_dict.by_holder(), {id(state_dict.root)}
        values: dict[Label, list[Any]] = collections.defaultdict(list)
        queue: list[tuple[Any, Label]] = [(state_dict.root, ("", ""))]
        for holder, outer in queue:
            for part, _, contents in index[id(holder)]:
                if _is_table(contents):
                    self._has_tables.add(outer)
                    values[outer] += contents.ravel()[:_MOST_CELLS].tolist()
                    continue
                items = list(part.items(contents) or ())
                is_named = issubclass(part, parts.Attributes)
                if not part.keyed and len(items) in _AXES and all(_is_axis(v) for _, v in items):
                    values[outer].append(tuple(int(value) for _, value in items))
                    continue
                if len(items) > max(_AXES) and not part.keyed:
                    self._has_tables.add(outer)
                for key, value in items:
                    label = (type(holder).__name__, key) if is_named else outer
                    if part.keyed and not is_named and isinstance(key, str):
                        label = (outer[0], (outer[1], key))
                    if is_record(value):
                        is_position = len(value) in _AXES and all(map(_is_axis, value))
                        values[label] += [plain(value)] if is_position else plain(value)
                        if len(value) > max(_AXES):
                            self._has_tables.add(label)
                        continue
                    if id(value) not in index:
                        values[label].append(plain(value))
                        continue
                    if index[id(value)][0].part.keyed:
                        values[label].append(type(value).__name__)
                    if id(value) not in seen or index[id(value)][0].part is parts.Tuple:
                        seen.add(id(value))
                        queue.append((value, label))
        return values


def _is_table(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.size > max(_AXES) and not value.dtype.hasobject


def _is_axis(value: Any) -> bool:
    return isinstance(value, (int, np.integer)) and not isinstance(value, bool)


def _counts(values: list[Any]) -> Iterable[tuple[Hashable, int]]:
    """How often each value occurs. Positions count as one value, and fractions not at all."""
    symbols = (v for v in values if not isinstance(v, float) or v.is_integer())
    return collections.Counter(... if type(v) is tuple else v for v in symbols).items()
