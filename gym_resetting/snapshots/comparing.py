"""Telling states apart, and saying where they differ, from their state dicts."""

import enum
import functools
import types
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from gym_resetting.interop.values import SCALARS
from gym_resetting.interop.wrappers import package_of
from gym_resetting.snapshots import numeric, parts
from gym_resetting.snapshots.adapter import ADAPTERS
from gym_resetting.snapshots.parts import Missing
from gym_resetting.snapshots.state_dict import Entry, Path, StateDict
from gym_resetting.snapshots.values import is_record

_SEED = "_np_random_seed"  # Two seeds may lead to the same level.
_VALUE_PACKAGES = ("datetime", "decimal", "fractions", "pathlib")


class Whole:
    """The last key of a path that means all of an object's contents."""


def fingerprint(state_dict: StateDict, ignored: Collection[Path] = (), coarse: bool = False) -> int:
    """Equal for equal states, whichever objects hold them. `coarse` leaves fractions out."""
    index = state_dict.by_holder()
    skipped: dict[int, set[Any]] = {}
    for path in ignored:
        skipped.setdefault(id(value_at(index, state_dict.root, path[:-1])), set()).add(path[-1][1])
    numbers, queue, told = {id(state_dict.root): 0}, [state_dict.root], list[Any]()

    def tell(value: Any) -> None:
        if (entries := index.get(id(value))) is None:
            told.append(_without_fractions(plain(value)) if coarse else plain(value))
        elif entries[0].part.by_value:
            told.append(...)
            queue.append(value)
        else:
            if id(value) not in numbers:
                numbers[id(value)] = len(numbers)
                queue.append(value)
            told.append((type(value).__name__, numbers[id(value)]))

    for holder in queue:
        unwanted: Collection[Any] = skipped.get(id(holder), ())
        if Whole in unwanted:
            continue
        for part, _, contents in index[id(holder)]:
            if part.packed:
                told.append(None if coarse else part.mark(contents))
            elif (items := part.items(contents)) is None:
                told.append(None if coarse and _has_fractions(contents) else part.mark(contents))
            else:
                named = issubclass(part, parts.Attributes)
                if named:
                    unwanted = (*unwanted, _SEED, *_bookkeeping(package_of(type(holder))))
                for key, value in items:
                    if unwanted and key in unwanted:
                        continue
                    if part.keyed:
                        told.append(key) if named else tell(key)
                    if type(value) not in SCALARS:
                        tell(value)
                    elif not (coarse and type(value) is float):
                        told.append(value)
                told.append(())
    return hash(repr(told))  # Python's own hash takes -1 and -2 for the same.


@functools.cache
def _bookkeeping(package: str) -> tuple[str, ...]:
    return next((each.bookkeeping for each in ADAPTERS if package in each.packages), ())


def plain(value: Any) -> Any:
    """A value that the walk does not enter, as something that can be compared."""
    kind = type(value)
    if kind in SCALARS:
        return value
    if issubclass(kind, np.generic):
        return value.item()
    if is_record(value):
        return tuple(map(plain, value))
    if issubclass(kind, (type, types.FunctionType, types.MethodType)):
        return getattr(value, "__qualname__", None)
    is_value = issubclass(kind, (enum.Enum, *SCALARS)) or package_of(kind) in _VALUE_PACKAGES
    return repr(value) if is_value or kind.__name__ == "Timestamp" else kind.__name__


def changes(first: StateDict, second: StateDict) -> Iterator[tuple[Path, Any, Any]]:
    """Each place where they differ, with the two values. For a `Whole`, those are the contents."""
    indices = first.by_holder(), second.by_holder()
    queue: list[tuple[Any, Any, Any]] = [(first.root, second.root, None)]
    seen = set()
    for one, other, way in queue:
        for (part, _, before), (theirs, _, after) in zip(
            indices[0][id(one)], indices[1][id(other)], strict=False
        ):
            items = part.items(before), theirs.items(after)
            if items[0] is None or items[1] is None:
                if before is not after and part.mark(before) != theirs.mark(after):
                    yield _path(((part, Whole), way)), before, after
                continue
            old, new = dict(items[0]), dict(items[1])
            named = issubclass(part, parts.Attributes)
            whole = not named and old.keys() != new.keys()
            for key in {**old, **new} if named else [key for key in old if key in new]:
                x, y = old.get(key, Missing), new.get(key, Missing)
                if id(x) in indices[0] and id(y) in indices[1] and type(x) is type(y):
                    if (id(x), id(y)) not in seen:
                        seen.add((id(x), id(y)))
                        queue.append((x, y, ((part, key), way)))
                elif not same_plain(x, y):
                    if part.keyed and type(key) is str:
                        yield _path(((part, key), way)), x, y
                    else:
                        whole = True
            if whole:
                yield _path(((part, Whole), way)), before, after


def is_unchanged(entries: list[Entry]) -> bool:
    """Whether their objects still hold what they recorded."""
    for part, holder, before in entries:
        if issubclass(part, numeric.Array) and not before.dtype.hasobject:
            now = np.ascontiguousarray(part.array(holder))
            same = np.array_equal(_words(now), _words(before))
        elif part.items(before) is None:
            same = part.mark(part.read(holder)) == part.mark(before)
        elif issubclass(part, numeric.Array):
            same = part.array(holder).tobytes() == before.tobytes()
        else:
            same = same_peek(part.read(holder), before)
        if not same:
            return False
    return True


def same_plain(one: Any, other: Any) -> bool:
    if one is other:
        return True
    one, other = plain(one), plain(other)
    return bool(one == other or (one != one and other != other))


def same_peek(one: Any, other: Any) -> bool:
    try:
        return bool(one == other)  # A container first tries `is` on its items, so this is quick.
    except Exception:  # Two arrays, or objects that refuse to be compared.
        return False


def value_at(index: dict[int, list[Entry]], root: Any, path: Path) -> Any:
    """What the path led to when the state dict was made."""
    for part, key in path:
        entry = next((entry for entry in index.get(id(root), ()) if entry.part is part), None)
        if entry is None:
            return Missing
        contents = entry.contents
        items = contents if type(contents) is dict else dict(part.items(contents) or ())
        root = items.get(key, Missing)
    return root


def name_of(path: Path, layers: tuple[Any, ...]) -> str:
    """As a user would write it, such as `Maze.game.doors[2]`."""
    if not path:
        return "a key of a dict"
    name = type(layers[path[0][1]]).__name__
    for part, key in path[1:]:
        if key is Whole or issubclass(part, parts.Weak):
            name += ".save_state()" * (part.late and key is not Whole)
        elif issubclass(part, parts.Attributes) or part.packed:
            name += f".{key}"
        else:
            name += f"[{plain(key)!r:.30}]"
    return name if len(name) <= 120 else f"{name[:60]}...{name[-50:]}"


def _path(way: Any) -> Path:
    steps = []
    while way:
        step, way = way
        steps.append(step)
    return tuple(steps[::-1])


def _words(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(np.uint8 if array.nbytes % 8 else np.uint64)


def _without_fractions(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_without_fractions, value))
    return None if isinstance(value, (float, np.floating)) else value


def _has_fractions(contents: Any) -> bool:
    return not (isinstance(contents, np.ndarray) and contents.dtype.kind in "biuUS")
