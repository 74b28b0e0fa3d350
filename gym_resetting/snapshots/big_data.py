"""Big data, which snapshots share for as long as it is seen not to change.

Such data is a table: it is copied once, and after that only compared with the copy. Once a table
has changed, what the env keeps in that attribute is saved by each snapshot. Of an array, that is
only the bytes that differ.
"""

import functools
import weakref
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.snapshots import parts
from gym_resetting.snapshots.kinds import LAYER, OWN_STATE, TABULAR_LAYER
from gym_resetting.snapshots.mujoco import BigField
from gym_resetting.snapshots.parts import ARRAY, Part
from gym_resetting.snapshots.state_dict import Entry, StateDict, is_in_own_state, same_peek

# The bytes of a table that may be compared at each snapshot of a search, and at each restart.
FOR_A_SEARCH, FOR_A_RESTART = 50_000, 4_000_000
_MOST_PATCHED = 1 / 32  # Of an array's bytes. Past that, a new copy is the cheaper.
_MOST_REMEMBERED = 256
_PIECE = 32_768
_NUMBERS = (ARRAY, parts.TENSOR, parts.FRAME)
_NO_PLAIN_DATA = (LAYER, TABULAR_LAYER, OWN_STATE, parts.OPAQUE, parts.UNSAVABLE)


class Table:
    """One copy of a big object, and of all that it holds."""

    def __init__(self, part: Part, holder: Any, name: str, state_dict: StateDict) -> None:
        self.part, self.holder, self.name, self.state_dict = part, holder, name, state_dict
        self.glance = part.glance(holder)
        self.uses, self.verified_uses = 0, 1  # A use that has not been verified may be wrong...
        self.changed = False  # ...once the table is known to have changed.
        self.allowance = 0.0  # The bytes that may be compared, saved up since the last time.
        self.is_counted = False  # In the memory of a search.

    @functools.cached_property
    def mark(self) -> Any:
        """Equal for two tables of the same numbers."""
        part, _, contents = self.state_dict.entries[0]
        return part.mark(contents) if part in _NUMBERS else id(self)

    @functools.cached_property
    def _by_kind(self) -> tuple[list[Any], list[Any], list[Entry]]:
        """The plain lists and dicts, which Python compares in one go; their copies; the rest."""
        entries = [entry for entry in self.state_dict.entries if entry[0] is not parts.TUPLE]
        plain = [entry for entry in entries if type(entry[1]) in (list, dict)]
        others = [entry for entry in entries if type(entry[1]) not in (list, dict)]
        return [entry[1] for entry in plain], [entry[2] for entry in plain], others

    def is_the_same(self) -> bool:
        now, before, others = self._by_kind
        return same_peek(now, before) and all(_is_unchanged(*entry) for entry in others)

    def looks_the_same(self) -> bool:
        return not self.changed and same_peek(self.part.glance(self.holder), self.glance)


class Use(NamedTuple):
    """One snapshot's use of a table, numbered in order, and the bytes in which it differs."""

    table: Table
    number: int
    where: Any = ()
    values: Any = ()


def _write_table(_: Any, use: Use) -> None:
    if not use.table.looks_the_same():
        use.table.state_dict.rewind()


def _patched(use: Use) -> Any:
    contents = use.table.state_dict.entries[0][2]
    if len(use.where):
        _bytes(contents := contents.copy())[use.where] = use.values
    return contents


def _size(use: Use) -> int:
    return use.table.state_dict.size * (use.number == 1) + 9 * len(use.where)


SHARED = Part("shared", parts.nothing, _write_table, mark=lambda use: use.table.mark, size=_size)
_READ_ONLY = Part("read-only", parts.nothing, mark=lambda address: address)
PATCHED = Part(
    "patched",
    parts.nothing,
    lambda holder, use: use.table.part.write(holder, _patched(use)),
    mark=lambda use: use.table.part.mark(_patched(use)),
    size=_size,
    by_value=True,
)


class SharedData:
    """What has been seen of the big objects of one env.

    Attributes:
        revision: How often a table has turned out to change.
    """

    def __init__(self) -> None:
        self.revision = 0
        self._tables = weakref.WeakValueDictionary[int, Table]()
        self._latest: list[Entry] = []  # It keeps the last snapshot's tables for the next.
        self._changing = {""}  # The names of attributes. Data without a name is never a table.
        self._unshared: dict[int, Any] = {}  # Containers that need no second look.

    def entry_for(self, part: Part, holder: Any, around: StateDict) -> Entry | None:
        """The entry of something big as a table or a patch, or None to have it copied."""
        if isinstance(holder, np.ndarray) and not (
            holder.flags.writeable or holder.dtype.hasobject
        ):
            return _READ_ONLY, holder, (holder.ctypes.data, holder.shape)
        if id(holder) in self._unshared:
            return None
        if (table := self._tables.get(id(holder)) or self._new_table(part, holder, around)) is None:
            return None
        if table.changed and (table.part not in _NUMBERS or len(table.state_dict.entries) > 1):
            return self._never_share(holder)
        patch = _patch(table) if table.changed else ()
        if patch is None:
            table = Table(part, holder, table.name, StateDict(holder))
            table.changed, patch = True, ()
        self._tables[id(holder)], table.uses = table, table.uses + 1
        return PATCHED if table.changed else SHARED, holder, Use(table, table.uses, *patch)

    def entry_for_numbers(self, part: Part, holder: Any, around: StateDict) -> Entry | None:
        """The same for a library's env, whose big containers are known to change."""
        return self.entry_for(part, holder, around) if part in _NUMBERS else None

    def check(self, state_dict: StateDict, allowance: float) -> bool:
        """Whether its tables are unchanged. Each is compared whole once its allowance suffices."""
        before, self._latest = self.revision, state_dict.having(SHARED, PATCHED)
        for table in (use.table for part, _, use in self._latest if part is SHARED):
            is_asset = type(table.holder) is BigField and table.holder.is_asset
            table.allowance += FOR_A_SEARCH if is_asset else allowance
            if table.allowance >= table.state_dict.size or not table.looks_the_same():
                self.verify([table])
        return self.revision == before

    def verify(self, tables: list[Table]) -> None:
        """Compare these tables whole."""
        for table in tables:
            if table.looks_the_same() and table.is_the_same():
                table.verified_uses, table.allowance = table.uses, 0
            else:
                self.give_up([table])

    def give_up(self, tables: list[Table]) -> None:
        """Take these tables for data that changes."""
        for table in tables:
            self.revision += not table.changed
            table.changed = True
            self._changing.add(table.name)

    def _new_table(self, part: Part, holder: Any, around: StateDict) -> Table | None:
        """A table for this object, unless a comparison could miss a change in it."""
        (path,) = around.paths_to([holder])
        name = "" if is_in_own_state(path) else next((k for p, k in path[::-1] if p.named), "")
        if name in self._changing and part not in _NUMBERS:
            return self._never_share(holder)
        inside = StateDict(holder, with_streams=True, leave_out=around.root)
        if inside.streams or inside.engines or inside.having(*_NO_PLAIN_DATA):
            return self._never_share(holder)
        table = Table(part, holder, name, inside)
        table.changed = name in self._changing
        return table

    def _never_share(self, holder: Any) -> Any:
        if len(self._unshared) >= _MOST_REMEMBERED:
            self._unshared.clear()
        self._unshared[id(holder)] = holder


def tables_in(state_dict: StateDict) -> list[Table]:
    return [use.table for _, _, use in state_dict.having(SHARED)]


def in_doubt(state_dict: StateDict) -> list[str]:
    """The names of the tables that may have changed before this state dict was made."""
    uses = (use for _, _, use in state_dict.having(SHARED))
    return [table.name for table, n, *_ in uses if table.changed and n > table.verified_uses]


def _is_unchanged(part: Part, holder: Any, before: Any) -> bool:
    if part is parts.FRAME:
        return bool(holder.equals(before))
    if part is parts.TENSOR:
        return holder.shape == before.shape and _same_bytes(
            *map(parts.tensor_bytes, (holder, before))
        )
    if part is ARRAY:  # Of objects, the bytes are their addresses.
        now = np.asarray(holder)
        return (
            now.tobytes() == before.tobytes() if now.dtype.hasobject else _same_bytes(now, before)
        )
    return same_peek(part.read(holder), before)


def _same_bytes(first: np.ndarray, second: np.ndarray) -> bool:
    """It compares piece by piece, so as to need little memory."""
    one, other = (_bytes(x, np.uint8 if x.nbytes % 8 else np.uint64) for x in (first, second))
    pieces = (slice(start, start + _PIECE) for start in range(0, len(one), _PIECE))
    return first.shape == second.shape and all((one[at] == other[at]).all() for at in pieces)


def _patch(table: Table) -> tuple[Any, ...] | None:
    """Where its bytes differ from the copy, and their values. None if a new copy is cheaper."""
    part, holder, before = table.state_dict.entries[0]
    if part is not ARRAY or before.dtype.hasobject or np.shape(holder) != before.shape:
        return () if _is_unchanged(part, holder, before) else None
    differs = (now := _bytes(holder)) != _bytes(before)
    if np.count_nonzero(differs) > _MOST_PATCHED * differs.size:
        return None
    return (where := np.flatnonzero(differs)), now[where]


def _bytes(array: Any, unit: type = np.uint8) -> np.ndarray:
    return np.ascontiguousarray(array).reshape(-1).view(unit)
