"""The one walk over an env's objects. It records their contents, which can be written back.

Nothing is copied but contents. So objects that were one stay one (a key in a list, and in its cell
of a grid), no constructor runs again (`EzPickle`), and a window or a lock is simply left alone.
"""

import enum
import functools
import types
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from gym_resetting.interop.values import SCALARS
from gym_resetting.interop.wrappers import package_of
from gym_resetting.snapshots.kinds import OWN_STATE, Parts, parts_of
from gym_resetting.snapshots.parts import STREAM, WEAK, Engine, Missing, Part, is_record

Entry = tuple[Part, Any, Any]  # A part, the object that holds it, and its contents.
Path = tuple[tuple[Part, Any], ...]  # From the root: a part and a key for each step.
_ENTRY_BYTES = 250
_VALUE_PACKAGES = ("datetime", "decimal", "fractions", "pathlib")


class Whole:
    """The last key of a path that means all of an object's contents."""


class StateDict:
    """The contents of `root` and of all that it leads to, breadth first.

    Args:
        root: Where the walk begins.
        with_streams: Whether to record random streams too, in `streams`.
        leave_out: Objects not to enter.
        share: Gives the entry of something big, or None to have it read like anything else.
        chosen: The parts of single objects, by `id`, where their types do not tell.
    """

    def __init__(
        self,
        root: Any,
        with_streams: bool = False,
        leave_out: Iterable[Any] = (),
        share: Callable[[Part, Any, "StateDict"], Entry | None] | None = None,
        chosen: Mapping[int, Parts] | None = None,
    ) -> None:
        self.root, self.entries, self.streams = root, list[Entry](), list[Entry]()
        self.engines: list[Any] = []  # The entries whose part is an `Engine`.
        queue: list[Any] = [root]
        seen = {id(root), *map(id, leave_out)}
        for holder in queue:
            kind: Any = type(holder)
            for part in (chosen and chosen.get(id(holder))) or parts_of(kind):
                if part is STREAM:
                    self.streams += [(part, holder, part.read(holder))] if with_streams else ()
                    continue
                is_big = part.is_big and part.is_big(holder)
                if share and is_big and (shared := share(part, holder, self)):
                    self.entries.append(shared)
                    continue
                contents = part.read(holder)
                if type(part) is Engine:
                    if with_streams and part.with_stream:
                        contents = part.with_stream(holder, contents)
                    self.engines.append((part, holder, contents))
                self.entries.append((part, holder, contents))
                for child in part.children(contents) if part.children else ():
                    if (kind := type(child)) in SCALARS or id(child) in seen:
                        continue
                    if parts_of(kind) and not (kind is tuple and is_record(child)):
                        seen.add(id(child))
                        queue.append(child)

    @functools.cached_property
    def size(self) -> int:
        """Roughly the bytes held, apart from what earlier state dicts share with it."""
        return sum(_ENTRY_BYTES + part.size(contents) for part, _, contents in self.entries)

    def having(self, *parts: Part) -> list[Entry]:
        return [entry for entry in self.entries if entry[0] in parts]

    def by_holder(self) -> dict[int, list[Entry]]:
        index: dict[int, list[Entry]] = {}
        for entry in self.entries:
            index.setdefault(id(entry[1]), []).append(entry)
        return index

    def rewind(self, streams: bool = False, skip: Collection[int] = ()) -> dict[int, Any]:
        """Write all back but the objects with these ids. Returns what each `load_state` did."""
        for engine, _, contents in self.engines:  # A refusal must come before any change.
            engine.check(contents)
        late = []
        for part, holder, contents in self.entries:
            if id(holder) in skip:
                continue
            if part.late:
                late.append((part, holder, contents))
            elif streams and type(part) is Engine and part.write_with_stream:
                part.write_with_stream(holder, contents)
            else:
                part.write(holder, contents)
        return {id(holder): part.write(holder, contents) for part, holder, contents in late}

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


def changes(first: StateDict, second: StateDict) -> Iterator[tuple[Path, Any, Any]]:
    """Each place where they differ, with the two values. For a `Whole`, those are the contents."""
    firsts, seconds, seen = first.by_holder(), second.by_holder(), set()
    queue: list[tuple[Any, Any, Path]] = [(first.root, second.root, ())]
    for one, other, path in queue:
        pairs = zip(firsts[id(one)], seconds[id(other)], strict=False)
        for (part, _, before), (theirs, _, after) in pairs:
            items = part.items(before), theirs.items(after)
            if items[0] is None or items[1] is None:
                if before is not after and part.mark(before) != theirs.mark(after):
                    yield (*path, (part, Whole)), before, after
                continue
            old, new = dict(items[0]), dict(items[1])
            whole = not part.named and old.keys() != new.keys()
            for key in {**old, **new} if part.named else [key for key in old if key in new]:
                x, y = old.get(key, Missing), new.get(key, Missing)
                if id(x) in firsts and id(y) in seconds and type(x) is type(y):
                    if (id(x), id(y)) not in seen:
                        seen.add((id(x), id(y)))
                        queue.append((x, y, (*path, (part, key))))
                elif not same_plain(x, y):
                    if part.keyed and type(key) is str:
                        yield (*path, (part, key)), x, y
                    else:
                        whole = True
            if whole:
                yield (*path, (part, Whole)), before, after


def plain(value: Any) -> Any:
    """A value that the walk does not enter, as something that can be compared."""
    if (kind := type(value)) in SCALARS:
        return value
    if issubclass(kind, np.generic):
        return value.item()
    if is_record(value):
        return tuple(map(plain, value))
    if issubclass(kind, (type, types.FunctionType, types.MethodType)):
        return getattr(value, "__qualname__", None)
    is_value = issubclass(kind, (enum.Enum, *SCALARS)) or package_of(kind) in _VALUE_PACKAGES
    return repr(value) if is_value or kind.__name__ == "Timestamp" else kind.__name__


def same_plain(one: Any, other: Any) -> bool:
    """Whether two values that the walk does not enter are equal. Two NaNs are."""
    if one is other:
        return True
    one, other = plain(one), plain(other)
    return bool(one == other or (one != one and other != other))


def same_peek(one: Any, other: Any) -> bool:
    """`==`, which is quick on containers, since they first try `is` on their items."""
    try:
        return bool(one == other)
    except Exception:  # Two arrays, or objects that refuse to be compared.
        return False


def is_in_own_state(path: Path) -> bool:
    """Whether a path leads into what some `save_state` returned."""
    return any(part is OWN_STATE for part, _ in path)


def name_of(path: Path, layers: tuple[Any, ...]) -> str:
    """As a user would write it, such as `Maze.game.doors[2]`."""
    if not path:
        return "a key of a dict"
    name = type(layers[path[0][1]]).__name__
    for part, key in path[1:]:
        if part is OWN_STATE:
            name += ".save_state()"
        elif key is not Whole and part is not WEAK:
            name += f".{key}" if part.named else f"[{plain(key)!r:.30}]"
    return name if len(name) <= 120 else f"{name[:60]}...{name[-50:]}"
