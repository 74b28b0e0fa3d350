"""The one walk over an env's objects. It records their contents, which can be written back.

Nothing is copied but contents. So objects that were one stay one (MiniGrid's `obj` and its place in
the grid), no constructor runs again (`EzPickle`), and a window or a lock is simply left alone.
"""

import sys
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple, Protocol

from gym_resetting.snapshots import atari, bullet, code, mujoco
from gym_resetting.snapshots.kinds import Parts, parts_of
from gym_resetting.snapshots.numeric import Stream
from gym_resetting.snapshots.parts import Attributes, Part
from gym_resetting.spaces.values import SCALARS

_ENTRY_BYTES = 250


class Entry(NamedTuple):
    part: type[Part]
    holder: Any
    contents: Any


Path = tuple[tuple[type[Part], Any], ...]  # From the root: a part and a key for each step.


class Storage(Protocol):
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
        size: Roughly the bytes held, apart from what `storage` shares between journals.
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
        self._join_simulators(with_streams)

    def _walk(
        self, seen: set[int], with_streams: bool, storage: Storage | None, chosen: dict[int, Parts]
    ) -> None:
        queue, big = [self.root], list[tuple[type[Part], Any]]()

        def add(entry: Entry) -> None:
            self.entries.append(entry)
            self.size += _ENTRY_BYTES + entry.part.size(entry.contents)
            for child in entry.part.children(entry.contents):
                kind: Any = type(child)
                if kind not in SCALARS and id(child) not in seen and parts_of(kind):
                    seen.add(id(child))
                    queue.append(child)

        while queue:
            for holder in queue:
                kind: Any = type(holder)
                for part in chosen.get(id(holder)) or parts_of(kind):
                    if part is Stream:
                        if with_streams:
                            self.streams.append(Entry(part, holder, part.read(holder)))
                    elif storage is not None and part.is_big(holder):
                        big.append((part, holder))
                    else:
                        add(Entry(part, holder, part.read(holder)))
            queue.clear()
            for part, holder in big:
                assert storage is not None
                add(storage.entry_for(part, holder, self) or Entry(part, holder, part.read(holder)))
            big.clear()

    def _join_simulators(self, with_streams: bool) -> None:
        if "mujoco" in sys.modules and (simulations := self.having(mujoco.Data)):
            models = [entry.holder for entry in self.having(mujoco.Model)]
            mujoco.pair((entry.contents for entry in simulations), models)
            self.size -= sum(mujoco.Fields.size(e.contents) for e in self.having(mujoco.Fields))
        if with_streams and "ale_py" in sys.modules:
            for at, (part, holder, contents) in enumerate(self.entries):
                if part is atari.Emulator:
                    whole = atari.Emulator.with_stream(holder, contents)
                    self.entries[at] = Entry(part, holder, whole)

    def add_streams(self, streams: Iterable[Any]) -> None:
        known = {id(entry.holder) for entry in self.streams}
        for stream in streams:
            kind: Any = type(stream)
            if id(stream) not in known and Stream in parts_of(kind):
                self.streams.append(Entry(Stream, stream, Stream.read(stream)))

    def complete_bullet_worlds(self, may_be_direct: bool) -> None:
        """Add the PyBullet worlds that no object stands for, and make all outlast a reset."""
        objects = [entry for entry in self.entries if issubclass(entry.part, Attributes)]
        kinds: set[Any] = {type(entry.holder) for entry in objects}
        if may_be_direct and not self.having(bullet.World):
            for number in bullet.direct_clients(kinds, [entry.contents for entry in objects]):
                client = bullet.DirectClient(number)
                self.entries.append(Entry(bullet.World, client, bullet.World.read(client)))
                self.size += self.entries[-1].contents.size
        worlds = [at for at, entry in enumerate(self.entries) if entry.part is bullet.World]
        if worlds and any(code.calls_once_made(kind, "resetSimulation") for kind in kinds):
            for at in worlds:
                lasting = bullet.AsFile(self.entries[at].contents.client)
                self.entries[at] = self.entries[at]._replace(contents=lasting)
                self.size += lasting.size

    def having(self, *parts: type[Part]) -> list[Entry]:
        return [entry for entry in self.entries if entry.part in parts]

    def rewind(self, streams: bool = False, skip: Collection[int] = ()) -> list[tuple[Any, Any]]:
        """Write all back but the objects with these ids. Returns what each `load_state` did."""
        if "pybullet" in sys.modules:  # A refusal must come before anything has changed.
            for entry in self.having(bullet.World):
                bullet.World.check(entry.contents)
        late = []
        for entry in self.entries:
            part, holder, contents = entry
            if id(holder) in skip:
                continue
            if part.late:
                late.append(entry)
            elif streams and part is atari.Emulator:
                atari.Emulator.write_with_stream(holder, contents)
            else:
                part.write(holder, contents)
        return [(holder, part.write(holder, contents)) for part, holder, contents in late]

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
