"""The one walk over an env's objects. It records their contents, which can be written back.

Nothing is copied but contents. So objects that were one stay one (a key in a list, and in its cell
of a grid), no constructor runs again (`EzPickle`), and a window or a lock is simply left alone.
"""

from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple, Protocol

from gym_resetting.interop.values import SCALARS
from gym_resetting.snapshots.kinds import Parts, parts_of
from gym_resetting.snapshots.numeric import Stream
from gym_resetting.snapshots.parts import Part
from gym_resetting.snapshots.values import is_record

_ENTRY_BYTES = 250


class Entry(NamedTuple):
    """The contents of one object, as one part has read them."""

    part: type[Part]
    holder: Any
    contents: Any


Path = tuple[tuple[type[Part], Any], ...]  # From the root: a part and a key for each step.


class Storage(Protocol):
    """Decides how big objects are held."""

    def is_big(self, part: type[Part], holder: Any) -> bool:
        """Whether `entry_for` should decide on this object."""

    def entry_for(self, part: type[Part], holder: Any, state_dict: "StateDict") -> Entry | None:
        """The entry of something big, or None to have it read like anything else."""


class StateDict:
    """The contents of `root` and of all that it leads to.

    Args:
        root: Where the walk begins.
        with_streams: Whether to record random streams too.
        leave_out: Objects not to enter.
        storage: Decides on big objects, once all else has been seen.
        chosen: The parts of single objects, by `id`, where their types do not tell.

    Attributes:
        size: Roughly the bytes held, apart from what `storage` shares between state dicts.
    """

    __slots__ = ("entries", "root", "size", "streams")

    def __init__(
        self,
        root: Any,
        with_streams: bool = False,
        leave_out: Iterable[Any] = (),
        storage: Storage | None = None,
        chosen: dict[int, Parts] | None = None,
    ) -> None:
        self.root, self.size = root, 0
        self.entries: list[Entry] = []
        self.streams: list[Entry] = []
        self._walk({id(root), *map(id, leave_out)}, with_streams, storage, chosen or {})

    def _walk(
        self, seen: set[int], with_streams: bool, storage: Storage | None, chosen: dict[int, Parts]
    ) -> None:
        """Read the objects breadth first, the big ones after all else in their round."""
        queue, big = [self.root], list[tuple[type[Part], Any]]()

        def add(entry: Entry) -> None:
            self.entries.append(entry)
            self.size += _ENTRY_BYTES + entry.part.size(entry.contents)
            for child in entry.part.children(entry.contents):
                kind: Any = type(child)
                if kind in SCALARS or id(child) in seen or (kind is tuple and is_record(child)):
                    continue
                if parts_of(kind):
                    seen.add(id(child))
                    queue.append(child)

        while queue:
            for holder in queue:
                kind: Any = type(holder)
                for part in chosen.get(id(holder)) or parts_of(kind):
                    if part is Stream:
                        if with_streams:
                            self.streams.append(Entry(part, holder, part.read(holder)))
                    elif storage is not None and storage.is_big(part, holder):
                        big.append((part, holder))
                    else:
                        add(Entry(part, holder, part.read(holder)))
            queue.clear()
            for part, holder in big:
                assert storage is not None
                add(storage.entry_for(part, holder, self) or Entry(part, holder, part.read(holder)))
            big.clear()

    def add_streams(self, streams: Iterable[Any]) -> None:
        known = {id(entry.holder) for entry in self.streams}
        for stream in streams:
            kind: Any = type(stream)
            if id(stream) not in known and Stream in parts_of(kind):
                self.streams.append(Entry(Stream, stream, Stream.read(stream)))

    def engines(self) -> list[Any]:
        """The entries of simulators, whose part is an `Engine`."""
        return [entry for entry in self.entries if entry.part.is_engine]

    def having(self, *parts: type[Part]) -> list[Entry]:
        return [entry for entry in self.entries if entry.part in parts]

    def rewind(self, streams: bool = False, skip: Collection[int] = ()) -> list[tuple[Any, Any]]:
        """Write all back but the objects with these ids. Returns what each `load_state` did."""
        for part, _, contents in self.engines():  # A refusal must come before any change.
            part.check(contents)
        late = []
        entries: list[Any] = self.entries
        for part, holder, contents in entries:
            if id(holder) not in skip:
                write = part.write_with_stream if streams and part.is_engine else part.write
                if part.late:
                    late.append((write, holder, contents))
                else:
                    write(holder, contents)
        return [(holder, write(holder, contents)) for write, holder, contents in late]

    def rewind_streams(self) -> None:
        for _, holder, contents in self.streams:
            Stream.write(holder, contents)

    def by_holder(self) -> dict[int, list[Entry]]:
        index: dict[int, list[Entry]] = {}
        for entry in self.entries:
            index.setdefault(id(entry.holder), []).append(entry)
        return index

    def paths_to(self, holders: Iterable[Any]) -> Iterator[Path]:
        """The way by which the walk first came to each. It is empty for a dict's key."""
        parents: dict[int, Any] = {id(self.root): None}
        for part, holder, contents in self.entries:
            for key, child in part.items(contents) or ():
                if type(child) not in SCALARS:
                    parents.setdefault(id(child), (holder, part, key))
        for holder in holders:
            steps = []
            while parent := parents.get(id(holder)):
                holder, part, key = parent
                steps.append((part, key))
            yield tuple(steps[::-1]) if holder is self.root else ()
