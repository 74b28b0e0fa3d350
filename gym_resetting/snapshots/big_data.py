"""Big data, which snapshots share so that each costs only what has changed.

What the env never writes is a table: it is read once, and after that mostly glanced at. That is a
guess, so tables are compared whole now and then. Any other big array is compared at each snapshot,
and only its changed bytes are held.
"""

import functools
import types
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.snapshots import code, numeric, parts
from gym_resetting.snapshots.comparing import fingerprint, is_unchanged, same_peek
from gym_resetting.snapshots.kinds import Layer
from gym_resetting.snapshots.parts import Part
from gym_resetting.snapshots.state_dict import Entry, Path, StateDict

_MOST_PATCHED = 1 / 32  # Of an array's bytes. Past that, a new copy is the cheaper.
# Bytes of a table that may be compared for each snapshot, and for each restart of a learner.
_FOR_A_SNAPSHOT, _FOR_A_RESTART = 50_000, 4_000_000
_SHORT, _MOST_COPIED = 8, 256
_PLAIN = (parts.List, parts.Dict, parts.Tuple)


class Table:
    """Big data that the env seems only to read, so that all snapshots share one copy."""

    def __init__(self, part: type[Part], holder: Any, name: str, state_dict: StateDict) -> None:
        self.part, self.holder, self.name, self.state_dict = part, holder, name, state_dict
        self.glance = part.glance(holder)
        self.uses = self.verified_uses = 0  # A use that has not been verified may be wrong...
        self.changed = False  # ...once the table is known to have changed.
        self.allowance = 0  # Bytes that may be compared, since the last time.
        self.is_counted = False  # In the size of a snapshot that was kept.

    @functools.cached_property
    def mark(self) -> int:
        return fingerprint(self.state_dict)

    @functools.cached_property
    def _by_kind(self) -> tuple[list[Any], list[Any], list[Entry]]:
        """The plain lists and dicts, what they held, and the other entries that can change."""
        entries = [entry for entry in self.state_dict.entries if entry.part is not parts.Tuple]
        plain = [entry for entry in entries if type(entry.holder) in (list, dict)]
        others = [entry for entry in entries if type(entry.holder) not in (list, dict)]
        return [entry.holder for entry in plain], [entry.contents for entry in plain], others

    def is_the_same(self) -> bool:
        """The fast form of `is_unchanged`, in which Python compares lists and dicts in one go."""
        now, before, others = self._by_kind
        return not self.changed and same_peek(now, before) and is_unchanged(others)

    def looks_the_same(self) -> bool:
        return not self.changed and same_peek(self.part.glance(self.holder), self.glance)


class Use(NamedTuple):
    """One snapshot's use of a table, numbered in order."""

    table: Table
    number: int


class Shared(Part):
    """The part of a table. It is written back only if it looks changed."""

    @classmethod
    def write(cls, holder: Any, contents: Use) -> None:
        if not contents.table.looks_the_same():
            contents.table.state_dict.rewind()

    @classmethod
    def mark(cls, contents: Use) -> Any:
        return contents.table.mark

    @classmethod
    def size(cls, contents: Use) -> int:
        return contents.table.state_dict.size * (contents.number == 1)


class Original:
    """An earlier copy of something big that may change."""

    def __init__(self, part: Any, holder: Any) -> None:
        self.part, self.holder, self.contents = part, holder, part.read(holder)
        self.is_counted = False  # As for a table.


class Patch(NamedTuple):
    """The bytes in which an array differs from an earlier copy."""

    original: Original
    is_first: bool
    where: Any = None
    values: Any = None

    def applied(self) -> Any:
        if self.where is None:
            return self.original.contents
        array = self.original.contents.copy()
        _bytes(array)[self.where] = self.values
        return array


class Patched(Part):
    """The part of a big array that may change."""

    by_value = True

    @classmethod
    def write(cls, holder: Any, contents: Patch) -> None:
        contents.original.part.write(holder, contents.applied())

    @classmethod
    def mark(cls, contents: Patch) -> Any:
        return contents.original.part.mark(contents.applied())

    @classmethod
    def size(cls, contents: Patch) -> int:
        if contents.is_first:
            return contents.original.part.size(contents.original.contents)
        return 0 if contents.where is None else 9 * len(contents.where)


def watched_as(entry: Entry, loosely: bool) -> tuple[type[Part], Callable[[Any], Any]]:
    """The part that would read this object, were it small, and how to see whether it changes."""
    if entry.part is Shared:
        return entry.contents.table.part, entry.contents.table.part.glance
    if entry.part is not Patched:
        return entry.part, entry.part.peek
    part = entry.contents.original.part
    return part, part.glance if loosely else part.peek


class SharedData:
    """What is known of the big objects of one env.

    Args:
        by_observation: Whether anything big is a table until it is seen to change. If not, the
            env's source code has to show that nothing writes to it.

    Attributes:
        revision: How often a table has turned out to change.
    """

    def __init__(self, by_observation: bool) -> None:
        self.revision, self._by_observation = 0, by_observation
        self._known = weakref.WeakValueDictionary[int, Table | Original]()
        self._changing: set[str] = set()
        self._copied: dict[int, Any] = {}  # Containers that are known to be no tables.
        self._latest: list[Any] = []

    def is_big(self, part: type[Part], holder: Any) -> bool:
        if part not in _PLAIN:
            return part.is_big(holder)
        if len(holder) < _SHORT or id(holder) in self._copied:
            return False
        return part.is_big(holder) or (self._by_observation and parts.holds_many_objects(holder))

    def keep_alive(self, state_dict: StateDict) -> None:
        """Keep a snapshot's shared data for the next one, even if the user drops it."""
        self._latest = [
            e.contents for e in state_dict.entries if e.part.packed or e.part in (Shared, Patched)
        ]

    def entry_for(self, part: type[Part], holder: Any, state_dict: StateDict) -> Entry | None:
        """The entry of something big as a table or a patch, or None to have it copied."""
        known = self._known.get(id(holder))
        if isinstance(known, Table) and not self._passes(known, _FOR_A_SNAPSHOT):
            known = None
        if known is None:
            known = self._new_table(part, holder, state_dict)
        if isinstance(known, Table):
            self._known[id(holder)] = known
            known.uses += 1
            return Entry(Shared, holder, Use(known, known.uses))
        if not _holds_only_numbers(part, holder):
            if len(self._copied) >= _MOST_COPIED:
                self._copied.clear()
            self._copied[id(holder)] = holder
            return None
        patch = (known and _patch(known, holder)) or Patch(Original(part, holder), is_first=True)
        self._known[id(holder)] = patch.original
        return Entry(Patched, holder, patch)

    def verify(self, state_dict: StateDict) -> list[str]:
        """Compare its tables whole. Returns the names of those that it may hold wrongly."""
        for table in tables_in(state_dict):
            self._compare(table)
        return in_doubt(state_dict)

    def verify_for_a_restart(self, state_dict: StateDict) -> None:
        """Compare its tables whole, each time unless they are huge."""
        for table in tables_in(state_dict) if self._latest else ():
            self._passes(table, _FOR_A_RESTART)

    def give_up(self, state_dict: StateDict) -> None:
        """Take its tables for data that changes."""
        for table in tables_in(state_dict):
            self._demote(table)

    def _passes(self, table: Table, allowance: int) -> bool:
        """Glance at a table, and compare it whole if that is due."""
        table.allowance += allowance * self._by_observation
        if not table.looks_the_same():
            self._demote(table)
        elif table.allowance >= table.state_dict.size:
            self._compare(table)
        return not table.changed

    def _compare(self, table: Table) -> None:
        if table.is_the_same():
            table.verified_uses, table.allowance = table.uses, 0
        else:
            self._demote(table)

    def _demote(self, table: Table) -> None:
        self.revision += not table.changed
        table.changed = True
        self._changing.add(table.name)
        if self._known.get(id(table.holder)) is table:
            del self._known[id(table.holder)]

    def _new_table(self, part: type[Part], holder: Any, state_dict: StateDict) -> Table | None:
        """A table for this object, unless the env seems to write to it."""
        (path,) = state_dict.paths_to([holder])
        if (name := _attribute_name(path)) in self._changing:
            return None
        if isinstance(holder, np.ndarray) and not holder.dtype.hasobject:
            root = holder.base if isinstance(holder.base, np.ndarray) else holder
            # Neither a file that is opened to read, nor a window on a table, needs a copy.
            if not root.flags.writeable or isinstance(self._known.get(id(root)), Table):
                return Table(part, holder, name, StateDict((holder.ctypes.data, holder.shape)))
        if name and (self._by_observation or _is_never_written(name, state_dict, None)):
            inside = StateDict(holder, with_streams=True, leave_out=state_dict.root)
            if _is_plain_data(inside) and (
                self._by_observation or _is_never_written(name, state_dict, inside)
            ):
                return Table(part, holder, name, inside)
        self._changing.add(name)
        return None


def tables_in(state_dict: StateDict) -> list[Table]:
    return [entry.contents.table for entry in state_dict.having(Shared)]


def uncounted_bytes(state_dict: StateDict) -> int:
    """Of shared data, which a snapshot keeps alive although a discarded one counted it."""
    size = 0
    for part, _, contents in state_dict.entries:
        if part is Shared and not (table := contents.table).is_counted:
            size += table.state_dict.size * (contents.number > 1)
            table.is_counted = True
        elif part is Patched and not (original := contents.original).is_counted:
            size += original.part.size(original.contents) * (not contents.is_first)
            original.is_counted = True
    return size


def in_doubt(state_dict: StateDict) -> list[str]:
    """The names of the tables that may have changed before this state dict was made."""
    uses: list[Use] = [entry.contents for entry in state_dict.having(Shared)]
    return [t.name for t, number in uses if t.changed and number > max(t.verified_uses, 1)]


def _is_plain_data(inside: StateDict) -> bool:
    """Whether a comparison would see any change in it."""
    hidden = (part.late or issubclass(part, (Layer, parts.Opaque)) for part, *_ in inside.entries)
    return not (inside.streams or any(hidden))


def _is_never_written(name: str, around: StateDict, inside: StateDict | None) -> bool:
    """Whether the code of the objects around and inside it writes to none of it."""
    entries = [*around.entries, *(inside.entries if inside else ())]
    objects = [entry for entry in entries if issubclass(entry.part, parts.Attributes)]
    given = [v for e in objects for v in e.contents.values() if type(v) is types.FunctionType]
    writes = code.writes_of(frozenset([*(type(entry.holder) for entry in objects), *given]))
    if writes is None or name in writes.in_place:
        return False
    own = (e for e in (inside.entries if inside else ()) if issubclass(e.part, parts.Attributes))
    return not any(entry.contents.keys() & each for entry in own for each in writes)


def _attribute_name(path: Path) -> str:
    if any(part.late for part, _ in path):  # A copy from `save_state`.
        return ""
    named = (key for part, key in path[::-1] if issubclass(part, parts.Attributes) or part.packed)
    return next(named, "")


def _holds_only_numbers(part: type[Part], holder: Any) -> bool:
    if issubclass(part, numeric.Array):
        return not part.array(holder).dtype.hasobject
    return part is numeric.Tensor or (part is numeric.Frame and not numeric.Frame.children(holder))


def _patch(original: Original, holder: Any) -> Patch | None:
    """The difference from the original, or None if a new copy would be cheaper."""
    part, before = original.part, original.contents
    if not issubclass(part, numeric.Array):
        same = part.mark(part.read(holder)) == part.mark(before)
        return Patch(original, is_first=False) if same else None
    if (now := part.array(holder)).shape != before.shape:
        return None
    differs = _bytes(now) != _bytes(before)
    if (count := np.count_nonzero(differs)) > _MOST_PATCHED * differs.size:
        return None
    where = np.flatnonzero(differs) if count else None
    return Patch(original, False, where, None if where is None else _bytes(now)[where])


def _bytes(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)
