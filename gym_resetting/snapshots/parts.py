"""How the contents of each sort of Python object are read, and written back in place.

A part is a class that is never instantiated, so that it pickles by name.
"""

import collections
import functools
import itertools
import types
import weakref
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gym_resetting.interop.values import SCALARS

_LONG, _MANY = 64, 2048  # A container is big if it is long, and holds many items in all.
_ITEM_BYTES = 40
_MANY_OBJECTS = 100  # Within a container, at any depth.


class Missing:
    """Stands for an attribute or key that is not there."""


class Part:
    """How to read one sort of contents from its holder, and write it back."""

    keyed = False  # Whether each item has a name, and can be set alone.
    by_value = False  # Whether it is all one to the env which of two equal objects it holds.
    late = False  # Whether it is written after the others.
    packed = False  # Whether its named items are read as one run of bytes, which `mark` hashes.
    is_engine = False

    @classmethod
    def read(cls, holder: Any) -> Any:
        raise NotImplementedError

    @classmethod
    def write(cls, holder: Any, contents: Any) -> Any:
        """Put the contents back. It does nothing for what cannot change."""

    @classmethod
    def items(cls, contents: Any) -> Iterable[tuple[Any, Any]] | None:
        """What it holds, with the key or index of each; None if it holds only numbers."""
        return None

    @classmethod
    def children(cls, contents: Any) -> Iterable[Any]:
        """What the walk goes on to."""
        return ()

    @classmethod
    def mark(cls, contents: Any) -> Any:
        """Where there are no `items`: a plain value that is equal for equal contents."""
        return contents

    @classmethod
    def size(cls, contents: Any) -> int:
        return 0

    @classmethod
    def is_big(cls, holder: Any) -> bool:
        return False

    @classmethod
    def peek(cls, holder: Any) -> Any:
        """A look at its contents that `==` can compare."""
        return cls.read(holder)

    @classmethod
    def glance(cls, holder: Any) -> Any:
        """The same at a fixed cost, for something big: its size, or a sample."""
        return len(holder)

    @classmethod
    def get(cls, holder: Any, key: Any) -> Any:
        return dict(cls.items(cls.read(holder)) or ()).get(key, Missing)

    @classmethod
    def put(cls, holder: Any, key: Any, value: Any) -> None:
        pass


class WorldChanged(ValueError):
    """A simulator can no longer go back to a state that it has saved."""


class Engine(Part):
    """The continuous state of a simulator, which only its own library can read and write."""

    is_engine = True
    can_be_copied = True  # Whether a pickle of the contents still fits a pickle of the env.
    is_external = False  # Whether the library holds the states, so that a reset may spoil them.
    may_look_discrete = True  # If not, even whole numbers in observations are positions.

    @classmethod
    def peek(cls, holder: Any) -> Any:
        return None

    @classmethod
    def check(cls, contents: Any) -> Any:
        """Raise `WorldChanged` if `write` would fail. It comes before anything is written."""

    @classmethod
    def write_with_stream(cls, holder: Any, contents: Any) -> None:
        """Write, and rewind the simulator's own random stream too."""
        cls.write(holder, contents)

    @classmethod
    def coordinates(cls, holder: Any) -> np.ndarray | None:
        """Where the state lies, in numbers that change smoothly. None to use the observation."""

    @classmethod
    def scene(cls, holder: Any) -> Any:
        """A `SceneReader`, if the simulation has a hand and an object."""

    @classmethod
    def fall_detector(cls, holder: Any) -> Callable[[], bool] | None:
        """If the simulation has a walker, a function that says whether it has fallen since now."""


class Tuple(Part):
    """A tuple, which cannot change, but may hold what does."""

    by_value = True

    @classmethod
    def read(cls, holder: Any) -> Any:
        return tuple.__getitem__(holder, slice(None))

    @classmethod
    def items(cls, contents: Any) -> Iterable[tuple[Any, Any]]:
        return enumerate(contents)

    @classmethod
    def children(cls, contents: Any) -> Iterable[Any]:
        return contents

    @classmethod
    def size(cls, contents: Any) -> int:
        return 8 * len(contents)

    @classmethod
    def is_big(cls, holder: Any) -> bool:
        return len(holder) >= _LONG and _estimated_items(holder) >= _MANY


class List(Tuple):
    """A list."""

    by_value = False

    @classmethod
    def read(cls, holder: Any) -> Any:
        return list.copy(holder)

    @classmethod
    def write(cls, holder: Any, contents: Any) -> None:
        list.__setitem__(holder, slice(None), contents)

    @classmethod
    def put(cls, holder: Any, key: Any, value: Any) -> None:
        if key < len(holder) and value is not Missing:
            holder[key] = value


class Deque(List):
    """A `collections.deque`."""

    @classmethod
    def read(cls, holder: Any) -> Any:
        return list(holder)

    @classmethod
    def write(cls, holder: Any, contents: Any) -> None:
        collections.deque.clear(holder)
        collections.deque.extend(holder, contents)


class Numbers(Deque):
    """A `bytearray` or an `array.array`."""

    @classmethod
    def read(cls, holder: Any) -> Any:
        return holder[:]

    @classmethod
    def write(cls, holder: Any, contents: Any) -> None:
        holder[:] = contents

    @classmethod
    def children(cls, contents: Any) -> Iterable[Any]:
        return ()


class Shape(Deque):
    """pygame's rectangles, vectors and colours."""

    by_value = True

    @classmethod
    def write(cls, holder: Any, contents: Any) -> None:
        for index, number in enumerate(contents):
            holder[index] = number


class FrozenSet(Tuple):
    """A frozenset. Its items are sorted, so that equal sets compare as equal."""

    @classmethod
    def read(cls, holder: Any) -> Any:
        return list(holder)

    @classmethod
    def items(cls, contents: Any) -> Iterable[tuple[Any, Any]]:
        try:
            return enumerate(sorted(contents))
        except (TypeError, ValueError):
            return enumerate(sorted(contents, key=hash))


class Set(FrozenSet):
    """A set, which is written back in its order of iteration where that can be done."""

    by_value = False

    @classmethod
    def write(cls, holder: Any, contents: Any) -> None:
        # The order of iteration follows from a set's past. Undoing the changes keeps it best.
        set.difference_update(holder, set(holder).difference(contents))
        for member in contents:
            set.add(holder, member)
        if list(holder) != contents:
            set.clear(holder)
            set.update(holder, contents)


class Dict(Tuple):
    """A dict, or a subclass, whose own methods are passed by."""

    keyed, by_value = True, False
    base: Any = dict  # A subclass may give its own methods another meaning, as `Counter` does.

    @classmethod
    def read(cls, holder: Any) -> Any:
        return holder.copy() if type(holder) is dict else dict(cls.base.items(holder))

    @classmethod
    def write(cls, holder: Any, contents: Any) -> None:
        try:
            cls.base.clear(holder)
        finally:  # Not even an interrupt may leave it empty.
            cls.base.update(holder, contents)

    @classmethod
    def items(cls, contents: Any) -> Iterable[tuple[Any, Any]]:
        return contents.items()

    @classmethod
    def children(cls, contents: Any) -> Iterable[Any]:
        return itertools.chain(contents.values(), contents)

    @classmethod
    def size(cls, contents: Any) -> int:
        return _ITEM_BYTES * len(contents)

    @classmethod
    def get(cls, holder: Any, key: Any) -> Any:
        return dict.get(holder, key, Missing)

    @classmethod
    def put(cls, holder: Any, key: Any, value: Any) -> None:
        if value is Missing:
            cls.base.pop(holder, key, None)
        else:
            cls.base.__setitem__(holder, key, value)


class OrderedDict(Dict):
    """An `OrderedDict`, which keeps its order apart from that of its dict."""

    base = collections.OrderedDict


def attributes_of(holder: Any) -> dict[str, Any]:
    return object.__getattribute__(holder, "__dict__")


class Attributes(Dict):
    """An object's attributes. The holder is the object, as a copy has another `__dict__`."""

    @classmethod
    def read(cls, holder: Any) -> Any:
        return dict.copy(attributes_of(holder))

    @classmethod
    def write(cls, holder: Any, contents: Any) -> None:
        own = attributes_of(holder)
        try:
            dict.clear(own)
        finally:
            dict.update(own, contents)

    @classmethod
    def children(cls, contents: Any) -> Iterable[Any]:
        return contents.values()

    @classmethod
    def is_big(cls, holder: Any) -> bool:
        return False

    @classmethod
    def get(cls, holder: Any, key: Any) -> Any:
        return Dict.get(attributes_of(holder), key)

    @classmethod
    def put(cls, holder: Any, key: Any, value: Any) -> None:
        Dict.put(attributes_of(holder), key, value)


class Slots(Attributes):
    """An object's attributes in `__slots__`."""

    @classmethod
    def read(cls, holder: Any) -> Any:
        values = {name: cls.get(holder, name) for name in slots_of(holder.__class__)}
        return {name: value for name, value in values.items() if value is not Missing}

    @classmethod
    def write(cls, holder: Any, contents: Any) -> None:
        for name in slots_of(holder.__class__):
            cls.put(holder, name, contents.get(name, Missing))

    @classmethod
    def get(cls, holder: Any, key: Any) -> Any:
        try:
            return slots_of(holder.__class__)[key].__get__(holder)
        except (AttributeError, KeyError):
            return Missing

    @classmethod
    def put(cls, holder: Any, key: Any, value: Any) -> None:
        slot = slots_of(holder.__class__)[key]
        if value is not Missing:
            slot.__set__(holder, value)
        elif cls.get(holder, key) is not Missing:
            slot.__delete__(holder)


@functools.lru_cache(maxsize=1024)
def slots_of(kind: Any) -> dict[str, Any]:
    """The descriptor of each slot of a class, by its name."""
    return {
        name: member
        for parent in reversed(kind.__mro__)
        for name, member in vars(parent).items()
        if isinstance(member, types.MemberDescriptorType) and "__slots__" in vars(parent)
    }


class Weak(Tuple):
    """A weak reference or proxy. The snapshot keeps its object alive."""

    @classmethod
    def read(cls, holder: Any) -> Any:
        if type(holder) not in weakref.ProxyTypes:
            return (holder(),)
        try:
            return (holder.__reduce_ex__.__self__,)  # Every object has this method.
        except ReferenceError:
            return (None,)

    @classmethod
    def is_big(cls, holder: Any) -> bool:
        return False

    @classmethod
    def peek(cls, holder: Any) -> Any:
        return None


class Opaque(Part):
    """Something whose insides cannot be seen. It may hold state."""

    @classmethod
    def read(cls, holder: Any) -> Any:
        return None


class Unsavable(Opaque):
    """A piece of a simulator that is known to hold state, and to have no way to save it."""


def holds_many_objects(container: Any) -> bool:
    """Whether a walk would have many objects to enter, if every item were like the first."""
    count, objects = 1, 0
    for _ in range(4):
        if not isinstance(container, (dict, list, tuple)):
            break
        count *= len(container)
        container = next(iter(container.values() if isinstance(container, dict) else container), 0)
        objects += 0 if type(container) in SCALARS or isinstance(container, np.generic) else count
    return objects >= _MANY_OBJECTS


def _estimated_items(container: Any) -> int:
    """The items at all depths, as if every item were like the first."""
    count = 1
    for _ in range(4):
        if type(container) in SCALARS:
            break
        if isinstance(container, np.ndarray):
            return count * max(8, container.size // 2)
        if not isinstance(container, (dict, list, tuple, set, frozenset, collections.deque)):
            return count * (len(container) if isinstance(container, bytearray) else 4)
        count *= max(len(container), 1)
        container = next(iter(container.values() if isinstance(container, dict) else container), 0)
    return count
