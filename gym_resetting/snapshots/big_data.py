"""Big data, which snapshots share so that each costs only what has changed.

What the env's code never writes is a table: it is read once, and after that only glanced at. That
is a guess, so `SharedData.verify` compares tables whole. Any other big array is compared at each
snapshot, and only its changed bytes are held.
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


class Table:
    """Big data that the env seems only to read, so that all snapshots share one copy."""

    def __init__(self, part: type[Part], holder: Any, name: str, state_dict: StateDict) -> None:
        self.part, self.holder, self.name, self.state_dict = part, holder, name, state_dict
        self.glance = part.glance(holder)
        self.uses = self.verified_uses = 0  # A use that has not been verified may be wrong...
        self.changed = False  # ...once the table is known to have changed.

    @functools.cached_property
    def mark(self) -> int:
        return fingerprint(self.state_dict)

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

    Attributes:
        revision: How often a table has turned out to change.
    """

    def __init__(self) -> None:
        self.revision = 0
        self._known = weakref.WeakValueDictionary[int, Table | Original]()
        self._changing: set[str] = set()
        self._latest: list[Any] = []

    def keep_alive(self, state_dict: StateDict) -> None:
        """Keep a snapshot's shared data for the next one, even if the user drops it."""
        self._latest = [
            e.contents for e in state_dict.entries if e.part.packed or e.part in (Shared, Patched)
        ]

    def entry_for(self, part: type[Part], holder: Any, state_dict: StateDict) -> Entry | None:
        """The entry of something big as a table or a patch, or None to have it copied."""
        known = self._known.get(id(holder))
        if isinstance(known, Table) and not known.looks_the_same():
            self._demote(known)
            known = None
        if known is None:
            known = self._new_table(part, holder, state_dict)
        if isinstance(known, Table):
            self._known[id(holder)] = known
            known.uses += 1
            return Entry(Shared, holder, Use(known, known.uses))
        if not _holds_only_numbers(part, holder):
            return None
        patch = (known and _patch(known, holder)) or Patch(Original(part, holder), is_first=True)
        self._known[id(holder)] = patch.original
        return Entry(Patched, holder, patch)

    def verify(self, state_dict: StateDict) -> list[str]:
        """Compare its tables whole. Returns the names of those that it may hold wrongly."""
        uses: list[Use] = [entry.contents for entry in state_dict.having(Shared)]
        for table, _ in uses:
            if table.changed or not is_unchanged(table.state_dict):
                self._demote(table)
            else:
                table.verified_uses = table.uses
        return [table.name for table, number in uses if number > max(table.verified_uses, 1)]

    def _demote(self, table: Table) -> None:
        self.revision += not table.changed
        table.changed = True
        self._changing.add(table.name)
        if self._known.get(id(table.holder)) is table:
            del self._known[id(table.holder)]

    def _new_table(self, part: type[Part], holder: Any, state_dict: StateDict) -> Table | None:
        """A table for this object, if nothing in the env's code seems to write to it."""
        (path,) = state_dict.paths_to([holder])
        if (name := _attribute_name(path)) in self._changing:
            return None
        if isinstance(holder, np.ndarray) and not holder.dtype.hasobject:
            root = holder.base if isinstance(holder.base, np.ndarray) else holder
            # Neither a file that is opened to read, nor a window on a table, needs a copy.
            if not root.flags.writeable or isinstance(self._known.get(id(root)), Table):
                return Table(part, holder, name, StateDict((holder.ctypes.data, holder.shape)))
        if name and _may_be_a_table(name, state_dict, None):
            inside = StateDict(holder, with_streams=True, leave_out=state_dict.root)
            if _may_be_a_table(name, state_dict, inside):
                return Table(part, holder, name, inside)
        self._changing.add(name)
        return None


def _may_be_a_table(name: str, around: StateDict, inside: StateDict | None) -> bool:
    """Whether the code of the objects around and inside it writes to none of it."""
    entries = [*around.entries, *(inside.entries if inside else ())]
    objects = [entry for entry in entries if issubclass(entry.part, parts.Attributes)]
    given = [v for e in objects for v in e.contents.values() if type(v) is types.FunctionType]
    writes = code.writes_of(frozenset([*(type(entry.holder) for entry in objects), *given]))
    if writes is None or name in writes.in_place:
        return False
    for part, _, contents in inside.entries if inside else ():
        if part.late or issubclass(part, (Layer, parts.Opaque)):
            return False
        if issubclass(part, parts.Attributes) and any(contents.keys() & each for each in writes):
            return False
    return not (inside and inside.streams)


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
