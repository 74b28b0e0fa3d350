"""How the contents of each sort of Python object are read, and written back in place."""

import collections
import functools
import itertools
import random
import sys
import types
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gym_resetting.interop.values import CONSTANTS, copied

Function = Callable[..., Any]
BIG_BYTES = 32_768
_BIG_ITEMS, _BIG_OBJECTS = 2048, 100  # Within a container, at any depth.
_SAMPLES = 61
_PARTS: dict[str, "Part"] = {}


class Missing:
    """Stands for an attribute or key that is not there."""


class WorldChanged(ValueError):
    """A simulator can no longer go back to a state that it has saved."""


def nothing(*_: Any) -> None:
    """Stands for a function that a part does not need."""


@dataclass(frozen=True, eq=False, repr=False)
class Part:
    """How to read one sort of contents from the object that holds it, and write it back."""

    name: str
    read: Function  # From the holder, a shallow copy of its contents.
    write: Function = nothing  # Takes the holder and the contents.
    items: Function = nothing  # From the contents, its keys and values. None for bare numbers.
    children: Function | None = None  # From the contents, what the walk goes on to.
    mark: Function = nothing  # For contents without items, a value that is equal if they are.
    size: Function = lambda contents: 0  # Roughly their bytes.
    is_big: Function | None = None  # Whether the holder is worth sharing between snapshots.
    peek: Function | None = None  # In place of `read`, something that `==` can compare.
    glance: Function = len  # The same at a fixed cost, for something big: its size, or a sample.
    get: Function | None = None  # The holder's item under a key, quicker than by `items`.
    put: Function = nothing  # Takes the holder, a key, and a value or `Missing`.
    keyed: bool = False  # Whether each item has a key, and not just a place in a row.
    named: bool = False  # Whether those keys are the names of attributes.
    packed: bool = False  # Whether the items are read as one run of bytes.
    by_value: bool = False  # Whether it is all one to the env which of two equal objects it holds.
    late: bool = False  # Whether it is written after the others.

    def __post_init__(self) -> None:
        _PARTS[self.name] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _part_named, (self.name,)  # Parts are told apart by identity, also in a copy.


def _part_named(name: str) -> Part:
    return _PARTS[name]


@dataclass(frozen=True, eq=False, repr=False)
class Engine(Part):
    """The state of a simulator, which only its own library can read and write."""

    check: Function = nothing  # Raises `WorldChanged` if these contents cannot be written.
    with_stream: Function | None = None  # Adds the simulator's random stream to the contents.
    write_with_stream: Function | None = None
    can_be_copied: bool = True  # Whether a pickle of the contents still fits a pickle of the env.
    refreshes_caches: bool = False  # Whether writing updates caches that a step leaves stale.


def is_record(value: Any) -> bool:
    """Whether it is a short tuple of scalars, such as a position. That is one value, like them."""
    return type(value) is tuple and len(value) <= 16 and CONSTANTS.issuperset(map(type, value))


def copied_if_possible(value: Any) -> Any:
    """A deep copy, or the value itself if it holds a handle that has no copy."""
    try:
        return copied(value)
    except TypeError:
        return value


def attributes_of(holder: Any) -> dict[str, Any]:
    """`vars`, without running any code of the holder."""
    return object.__getattribute__(holder, "__dict__")


@functools.lru_cache(maxsize=1024)
def slots_of(kind: Any) -> dict[str, Any]:
    """The descriptor of each slot of a class, by its name."""
    return {
        name: member
        for parent in reversed(kind.__mro__)
        for name, member in vars(parent).items()
        if isinstance(member, types.MemberDescriptorType) and "__slots__" in vars(parent)
    }


def _is_big_container(value: Any) -> bool:
    """Whether it would hold many items or objects, if every item were like the first."""
    if (length := len(value)) < 8:
        return False
    items, objects = 1, 0
    for _ in range(4):
        if not isinstance(value, (dict, list, tuple, set, frozenset, collections.deque)):
            break
        items *= max(len(value), 1)
        value = next(iter(value.values() if isinstance(value, dict) else value), 0)
        objects += 0 if type(value) in CONSTANTS else items
    items *= value.size // 2 if isinstance(value, np.ndarray) else 1
    return objects >= _BIG_OBJECTS or (length >= 64 and items >= _BIG_ITEMS)


def _put_item(holder: Any, index: int, value: Any) -> None:
    if index < len(holder) and value is not Missing:
        holder[index] = value


def _write_items(holder: Any, contents: Any) -> None:
    for index, number in enumerate(contents):
        holder[index] = number


def _write_deque(holder: Any, contents: Any) -> None:
    collections.deque.clear(holder)
    collections.deque.extend(holder, contents)


def _sorted_items(members: Any) -> Iterable[tuple[int, Any]]:
    try:
        return enumerate(sorted(members))
    except (TypeError, ValueError):
        return enumerate(sorted(members, key=hash))


def _write_set(holder: Any, contents: Any) -> None:
    # The order of iteration follows from a set's past. Undoing the changes keeps it best.
    set.difference_update(holder, set(holder).difference(contents))
    set.update(holder, contents)
    if list(holder) != contents:
        set.clear(holder)
        set.update(holder, contents)


def _referent(holder: Any) -> tuple[Any]:
    try:
        # A proxy passes on every attribute, and every object has this method.
        return (holder.__reduce_ex__.__self__ if type(holder) in weakref.ProxyTypes else holder(),)
    except ReferenceError:
        return (None,)


# They call the methods of the base classes, since a subclass may give its own another meaning.
_ALL = slice(None)
WEAK = Part("weak", _referent, nothing, enumerate, iter, size=lambda x: 8 * len(x), by_value=True)
TUPLE = replace(WEAK, name="tuple", read=lambda x: (*tuple.__iter__(x),), is_big=_is_big_container)
_ROW = replace(TUPLE, name="row", read=list, put=_put_item, by_value=False)
LIST = replace(_ROW, name="list", read=list.copy, write=lambda x, y: list.__setitem__(x, _ALL, y))
DEQUE = replace(_ROW, name="deque", write=_write_deque)
SHAPE = replace(_ROW, name="shape", write=_write_items, by_value=True)  # As pygame's `Rect`.
FROZENSET = replace(TUPLE, name="frozenset", read=list, items=_sorted_items)
SET = replace(FROZENSET, name="set", write=_write_set, by_value=False)
BYTES = replace(
    _ROW,
    name="bytes",
    read=lambda holder: holder[:],
    write=lambda holder, contents: holder.__setitem__(_ALL, contents),
    children=None,
)


def _write_dict(holder: Any, contents: Any) -> None:
    base: Any = collections.OrderedDict if isinstance(holder, collections.OrderedDict) else dict
    try:
        base.clear(holder)
    finally:  # Not even an interrupt may leave it empty.
        base.update(holder, contents)


def _put_key(holder: Any, key: Any, value: Any) -> None:
    base: Any = collections.OrderedDict if isinstance(holder, collections.OrderedDict) else dict
    if value is Missing:
        base.pop(holder, key, None)
    else:
        base.__setitem__(holder, key, value)


def _get_slot(holder: Any, name: str) -> Any:
    try:
        return slots_of(holder.__class__)[name].__get__(holder)
    except (AttributeError, KeyError):
        return Missing


def _put_slot(holder: Any, name: str, value: Any) -> None:
    slot = slots_of(holder.__class__)[name]
    if value is not Missing:
        slot.__set__(holder, value)
    elif _get_slot(holder, name) is not Missing:
        slot.__delete__(holder)


def _write_slots(holder: Any, contents: Any) -> None:
    for name, value in contents.items():
        _put_slot(holder, name, value)


DICT = Part(
    "dict",
    lambda holder: holder.copy() if type(holder) is dict else dict(dict.items(holder)),
    _write_dict,
    dict.items,
    lambda contents: itertools.chain(contents.values(), contents),
    size=lambda contents: 40 * len(contents),
    is_big=_is_big_container,
    get=lambda holder, key: dict.get(holder, key, Missing),
    put=_put_key,
    keyed=True,
)
ORDERED_DICT = replace(DICT, name="ordered", read=lambda x: dict(collections.OrderedDict.items(x)))
ATTRIBUTES = replace(
    DICT,
    name="attributes",
    read=lambda holder: dict.copy(attributes_of(holder)),
    write=lambda holder, contents: _write_dict(attributes_of(holder), contents),
    children=dict.values,
    is_big=None,
    get=lambda holder, key: dict.get(attributes_of(holder), key, Missing),
    put=lambda holder, key, value: _put_key(attributes_of(holder), key, value),
    named=True,
)
SLOTS = replace(
    ATTRIBUTES,
    name="slots",
    read=lambda holder: {name: _get_slot(holder, name) for name in slots_of(holder.__class__)},
    write=_write_slots,
    get=_get_slot,
    put=_put_slot,
)
OPAQUE = Part("opaque", nothing)  # Its insides cannot be seen, and it may hold state.
UNSAVABLE = Part("unsavable", nothing)  # It is known to hold state that cannot be saved.


def _write_array(holder: Any, contents: np.ndarray) -> None:
    if (array := np.asarray(holder)).flags.writeable:
        array[...] = contents


def _array_items(contents: np.ndarray) -> Iterable[tuple[int, Any]] | None:
    # A short one is told as a tuple is, since envs hold a position now in one, now the other.
    short = contents.ndim == 1 and contents.size <= 4 and contents.dtype.kind in "biuf"
    return enumerate(contents.ravel().tolist()) if short or contents.dtype.hasobject else None


def tensor_bytes(tensor: Any) -> np.ndarray:
    """The memory of a tensor, which needs no copy if it is dense and on the CPU."""
    flat = tensor.detach().to_dense().cpu().contiguous().reshape(-1)
    return flat.view(sys.modules["torch"].uint8).numpy()


def _tensor_mark(tensor: Any) -> int:
    return hash(tensor_bytes(tensor).tobytes())


def _write_tensor(holder: Any, contents: Any) -> None:
    if holder.shape != contents.shape:
        holder.data = contents.clone()
    elif _tensor_mark(holder) != _tensor_mark(contents):  # An expanded one refuses writes.
        with sys.modules["torch"].inference_mode(holder.is_inference()):
            holder.data.copy_(contents)


def _write_frame(holder: Any, contents: Any) -> None:
    # Its insides share memory in ways that only pandas may touch.
    kind = getattr(sys.modules["pandas"], "DataFrame" if holder.ndim == 2 else "Series")
    kind.__init__(holder, contents.copy(deep=True))
    holder.attrs = contents.attrs


def _objects_in_frame(frame: Any) -> list[Any]:
    columns = [frame] if frame.ndim == 1 else [column for _, column in frame.items()]
    return [cell for column in columns if column.dtype == object for cell in column]


def _frame_mark(frame: Any) -> int:
    cells = frame.to_numpy()
    body = repr(cells.tolist()) if cells.dtype.hasobject else cells.tobytes()
    return hash((body, *(repr(axis.tolist()) for axis in frame.axes)))


ARRAY = Part(
    "array",
    lambda holder: np.asarray(holder).copy(),
    _write_array,
    _array_items,
    lambda contents: contents.ravel().tolist() if contents.dtype == object else (),
    mark=lambda contents: hash(contents.tobytes()),
    size=lambda contents: 2 * contents.nbytes,  # The original is ours too, if the env drops it.
    is_big=lambda holder: np.asarray(holder).nbytes >= BIG_BYTES,
    peek=lambda holder: np.asarray(holder).tobytes(),
    glance=lambda holder: (x := np.asarray(holder)).flat[:: x.size // _SAMPLES | 1].tobytes(),
    by_value=True,
)
TENSOR = Part(
    "tensor",
    lambda holder: holder.detach().clone(),
    _write_tensor,
    mark=_tensor_mark,
    size=lambda contents: 400 + 2 * contents.numel() * contents.element_size(),
    is_big=lambda holder: holder.numel() * holder.element_size() >= BIG_BYTES,
    peek=_tensor_mark,
    glance=lambda x: _tensor_mark(x.to_dense().flatten()[:: x.numel() // _SAMPLES | 1].clone()),
    by_value=True,
)
FRAME = Part(
    "frame",
    lambda holder: holder.copy(deep=True),
    _write_frame,
    children=_objects_in_frame,
    mark=_frame_mark,
    size=lambda contents: 2000 + 16 * contents.size,
    is_big=lambda holder: 8 * holder.size >= BIG_BYTES,
    peek=_frame_mark,
    glance=lambda holder: holder.shape,
    by_value=True,
)


def _read_stream(stream: Any) -> Any:
    if isinstance(stream, np.random.Generator):
        return stream.bit_generator.state
    return stream.getstate() if isinstance(stream, random.Random) else stream.get_state()


def _write_stream(stream: Any, state: Any) -> None:
    if isinstance(stream, np.random.Generator):
        stream.bit_generator.state = state
    else:
        (stream.setstate if isinstance(stream, random.Random) else stream.set_state)(state)


def seed_stream(stream: Any, seed: int) -> None:
    """Seed a random stream of Python, NumPy or torch in place."""
    if isinstance(stream, np.random.Generator):
        stream.bit_generator.state = type(stream.bit_generator)(seed).state
    else:
        getattr(stream, "manual_seed", stream.seed)(seed)


STREAM = Part("stream", _read_stream, _write_stream)  # It is saved apart from the state.
