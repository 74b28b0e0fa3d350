"""The contents of a graph of Python objects, which can be written back into the same objects.

Nothing is copied but contents. So objects that were one stay one (MiniGrid's `obj` and its place in
the grid), no constructor runs again (`EzPickle`), and a window or a lock is simply left alone.
"""

import collections
import enum
import functools
import operator
import random
import types
from collections.abc import Callable, Iterable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from gym_resetting.envs.base import GoalEnv
from gym_resetting.foreign.catalogue import package_of
from gym_resetting.foreign.snapshots import mujoco
from gym_resetting.grid import Grid
from gym_resetting.model import TabularModel

HOW_TO_ADD = (
    "Give the env, or a wrapper around it, the methods save_state() and load_state(state), or use "
    "a protocol that needs no snapshots, such as 'auto'"
)
SCALARS = frozenset({type(None), bool, int, float, complex, str, bytes, range, slice})
_CONSTANT_TYPES = (
    *(type, types.ModuleType, types.FunctionType, types.BuiltinFunctionType, types.MethodType),
    *(functools.partial, types.MappingProxyType, enum.Enum, np.generic, np.dtype, np.ufunc),
    *(*SCALARS, frozenset, gym.Space, EnvSpec, TabularModel, Grid),
)
# Their objects hold no state of an episode.
_CONSTANT_PACKAGES = {
    *("pygame", "matplotlib", "PIL", "glfw", "OpenGL", "cv2", "moviepy", "imageio", "tqdm"),
    *("logging", "wandb", "tensorboard", "threading", "_thread", "_io", "tempfile", "pathlib"),
    *("re", "datetime", "decimal", "fractions", "uuid", "weakref"),
}
# Libraries' objects that are made with a level and never change.
_CONSTANT_CLASSES = {
    "minigrid": ("Wall", "Room", "MultiRoom"),
    "gymnasium": ("MujocoRenderer",),
    "gymnasium_robotics": ("Maze", "MujocoModelNames"),
    "ale_py": ("ALEInterface",),  # Saved by `atari.py`.
    "gym_resetting": ("Snapshot",),
}
_CONSTANT_ATTRIBUTES = {"metadata", "_ezpickle_args", "_ezpickle_kwargs", "_saved_kwargs"}
_TOY_TEXT_TABLES = {"P", "initial_state_distrib", "desc"}
_SCREENS = ("window", "screen", "clock", "window_surface", "surf")
_STREAM = ("_np_random", "_np_random_seed")
_ENTRY_BYTES = 200

Writer = Callable[[Any, Any], None]


class Journal:
    """`note` an object and all that it leads to; `rewind` later, as often as you like.

    Attributes:
        size: Roughly the bytes held.
        opaque: The types of objects whose insides could not be seen.
    """

    __slots__ = ("_entries", "_envs", "_seen", "_streams", "opaque", "size")

    def __init__(self, leave_alone: Iterable[Any], with_streams: bool) -> None:
        self._seen = set(map(id, leave_alone))
        self._entries: list[tuple[Writer, Any, Any]] = []
        self._envs: list[tuple[Any, dict[str, Any]]] = []
        self._streams: list[tuple[Any, Any]] | None = [] if with_streams else None
        self.opaque: tuple[str, ...] = ()
        self.size = 0

    def note(self, values: Iterable[Any]) -> None:
        for value in values:
            kind = value.__class__
            if kind not in SCALARS and (reader := _reader_of(kind)) and id(value) not in self._seen:
                self._seen.add(id(value))
                reader(self, value)

    def note_layer(self, layer: Any) -> None:
        attributes = dict(vars(layer))
        self._envs.append((layer, attributes))
        self.size += 40 * len(attributes)
        constant = _constant_attributes(layer.__class__)
        self.note([value for name, value in attributes.items() if name not in constant])

    def close(self) -> None:
        self._seen = set()

    def rewind(self, streams: bool) -> None:
        for layer, attributes in self._envs:
            own = vars(layer)
            kept = {name: own[name] for name in _belonging_to_run(own, streams)}
            own.clear()
            own.update(attributes)
            for name in ("step", "reset"):  # Stand-ins, from `overridden`, belong to the present.
                own.pop(name, None)
            own.update(kept)
        for write, target, contents in self._entries:
            write(target, contents)
        for stream, state in self._streams or () if streams else ():
            if isinstance(stream, np.random.Generator):
                stream.bit_generator.state = state
            elif isinstance(stream, random.Random):
                stream.setstate(state)
            else:
                stream.set_state(state)

    def _add(self, write: Writer, target: Any, contents: Any, size: int) -> None:
        self._entries.append((write, target, contents))
        self.size += _ENTRY_BYTES + size

    def _array(self, array: np.ndarray) -> None:
        if array.flags.writeable:
            self._add(np.copyto, array, array.copy(), array.nbytes)
        if array.dtype == object:
            self.note(array.ravel().tolist())

    def _sequence(self, items: Any) -> None:
        self._add(_refill, items, list(items), 8 * len(items))
        self.note(filter(_is_not_none, items))
        self._attributes(items)

    def _collection(self, items: Any) -> None:
        mapping = isinstance(items, dict)
        self._add(_update, items, dict(items) if mapping else set(items), 40 * len(items))
        self.note(items.values() if mapping else ())
        self.note(items)
        self._attributes(items)

    def _attributes(self, value: Any) -> None:
        if (own := getattr(value, "__dict__", None)) is not None:
            self._add(_update, own, dict(own), 20 * len(own))
            self.note(own.values())

    def _object(self, value: Any) -> None:
        self._attributes(value)
        if names := _slots(value.__class__):
            slots = {name: getattr(value, name) for name in names if hasattr(value, name)}
            self._add(_set_slots, value, slots, 20 * len(slots))
            self.note(slots.values())
        elif not hasattr(value, "__dict__") and type(value) is not object:
            self.opaque += (type(value).__name__,)

    def _stream(self, stream: Any) -> None:
        if self._streams is None or isinstance(stream, random.SystemRandom):
            return
        if isinstance(stream, np.random.Generator):
            self._streams.append((stream, stream.bit_generator.state))
        elif isinstance(stream, random.Random):
            self._streams.append((stream, stream.getstate()))
        else:
            self._streams.append((stream, stream.get_state()))

    def _tensor(self, tensor: Any) -> None:
        self._add(_write_tensor, tensor, tensor.detach().clone(), tensor.nbytes)

    def _physics(self, data: Any) -> None:
        saved = mujoco.save(data)
        self._add(mujoco.load, data, saved, saved.size)

    def _refuse(self, value: Any) -> None:
        raise ValueError(
            f"env cannot be snapshotted, since {package_of(type(value))} has no way to save a "
            f"world. {HOW_TO_ADD}"
        )


@functools.lru_cache(maxsize=4096)
def _reader_of(kind: type) -> Callable[[Journal, Any], None] | None:
    package, name = package_of(kind), kind.__name__
    if (
        issubclass(kind, _CONSTANT_TYPES)
        or package in _CONSTANT_PACKAGES
        or name in _CONSTANT_CLASSES.get(package, ())
    ):
        return None
    if package in ("Box2D", "pybullet", "pybullet_utils"):
        return Journal._refuse
    if package == "mujoco":
        return Journal._physics if name == "MjData" else None
    if package == "torch" and name in ("Tensor", "Parameter", "Generator"):
        return Journal._stream if name == "Generator" else Journal._tensor
    readers: list[tuple[Any, Callable[[Journal, Any], None]]] = [
        (np.ndarray, Journal._array),
        (tuple, Journal.note),
        ((list, collections.deque, bytearray), Journal._sequence),
        ((dict, set), Journal._collection),
        ((np.random.Generator, np.random.RandomState, random.Random), Journal._stream),
        (gym.Env, Journal.note_layer),
    ]
    return next((read for kinds, read in readers if issubclass(kind, kinds)), Journal._object)


@functools.lru_cache(maxsize=1024)
def _constant_attributes(kind: type) -> set[str]:
    toy_text = any(parent.__module__.startswith("gymnasium.envs.toy_") for parent in kind.__mro__)
    tables = _TOY_TEXT_TABLES if toy_text or issubclass(kind, GoalEnv) else set()
    return _CONSTANT_ATTRIBUTES | tables


def _belonging_to_run(own: dict[str, Any], streams: bool) -> list[str]:
    names = ("step", "reset", "render_mode", "_window", *(() if streams else _STREAM))
    screens = [name for name in _SCREENS if own.get(name) is not None]
    return [name for name in names if name in own] + [
        name for name in screens if package_of(type(own[name])) == "pygame"
    ]


@functools.lru_cache(maxsize=1024)
def _slots(kind: type) -> list[str]:
    return [
        name
        for parent in kind.__mro__
        for name, member in vars(parent).items()
        if isinstance(member, types.MemberDescriptorType) and "__slots__" in vars(parent)
    ]


_is_not_none = functools.partial(operator.is_not, None)


def _refill(items: Any, contents: list[Any]) -> None:
    items.clear()
    items.extend(contents)


def _update(items: Any, contents: Any) -> None:
    items.clear()
    items.update(contents)


def _set_slots(value: Any, slots: dict[str, Any]) -> None:
    for name, content in slots.items():
        object.__setattr__(value, name, content)


def _write_tensor(tensor: Any, contents: Any) -> None:
    tensor.data.copy_(contents)
