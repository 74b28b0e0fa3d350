"""Which parts each type has. The types of simulators are listed in their adapters."""

import array
import collections
import enum
import functools
import inspect
import random
import types
import weakref
from collections.abc import ItemsView, Iterable, KeysView, ValuesView
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from gym_resetting.envs.base import GoalEnv
from gym_resetting.envs.grid import Grid
from gym_resetting.envs.model import TabularModel
from gym_resetting.interop.values import SCALARS
from gym_resetting.interop.wrappers import CHECKERS, Does, listed_as, package_of
from gym_resetting.protocols.restart import SavedState
from gym_resetting.snapshots import numeric, parts
from gym_resetting.snapshots.adapter import ADAPTERS, adapter_for_class, declared
from gym_resetting.snapshots.parts import Part
from gym_resetting.snapshots.values import copied_or

Parts = tuple[type[Part], ...]
OF_THE_RUN = Does.RECORDS | Does.ADAPTS

_CONSTANT_TYPES = (
    *(type, types.ModuleType, types.FunctionType, types.BuiltinFunctionType, types.MethodType),
    *(KeysView, ValuesView, ItemsView),  # Their dict is found elsewhere.
    *(types.MethodWrapperType, types.GenericAlias, property, functools.partial, enum.Enum),
    *(types.MappingProxyType, np.generic, np.dtype, np.ufunc, np.random.SeedSequence),
    *(*SCALARS, random.SystemRandom, gym.Space, EnvSpec, TabularModel, Grid, SavedState),
)
# Their objects hold no state of an episode, apart from those named below.
_CONSTANT_MODULES = (
    *("pygame", "matplotlib", "PIL", "glfw", "OpenGL", "cv2", "moviepy", "imageio", "tqdm"),
    *("logging", "wandb", "tensorboard", "threading", "_thread", "_io", "tempfile", "pathlib"),
    *("re", "datetime", "decimal", "fractions", "uuid", "weakref", "_weakrefset", "typing"),
    *("operator", "pandas", "numba", "lxml", "xml", "shapely", "gym.spaces"),
    *("dm_env.specs", "torch.utils.tensorboard", "gym_resetting.backtrack"),
    *(f"gym_resetting.{name}" for name in ("snapshots", "learners", "sb3")),
)
_BY_NAME: dict[tuple[str, str], Parts] = {
    **{("torch", name): () for name in ("device", "dtype")},
    **{("pygame", name): (parts.Shape,) for name in ("Rect", "FRect", "Vector2", "Vector3")},
    ("pygame", "Color"): (parts.Shape,),
    ("pygame", "Sprite"): (parts.Attributes,),
    ("pygame", "AbstractGroup"): (parts.Attributes,),
    ("pandas", "NDFrame"): (numeric.Frame,),
    ("torch", "Tensor"): (numeric.Tensor,),
    ("torch", "Generator"): (numeric.Stream,),
    ("gym_resetting", "Lookahead"): (parts.Opaque,),
}
_OPAQUE_MODULES = ("subprocess", "socket", "multiprocessing", "ctypes", "_ctypes", "sqlite3")
_CONTAINERS: list[tuple[Any, type[Part]]] = [
    (np.ndarray, numeric.Array),
    (tuple, parts.Tuple),
    (list, parts.List),
    (collections.deque, parts.Deque),
    ((bytearray, array.array), parts.Numbers),
    (collections.OrderedDict, parts.OrderedDict),
    (dict, parts.Dict),
    (set, parts.Set),
    (frozenset, parts.FrozenSet),
    ((np.random.Generator, np.random.RandomState, random.Random), numeric.Stream),
]
_CONSTANT_ATTRIBUTES = frozenset(
    {"metadata", "_ezpickle_args", "_ezpickle_kwargs", "_saved_kwargs"}
)
_TOY_TEXT_TABLES = frozenset({"P", "initial_state_distrib", "desc"})
# `step` and `reset` are stand-ins, from `overridden`.
OF_THE_PRESENT = ("step", "reset", "render_mode", "_window")
_SCREENS = ("window", "screen", "clock", "window_surface", "surf")


class Layer(parts.Attributes):
    """The attributes of an env or wrapper, less its window."""

    constant = _CONSTANT_ATTRIBUTES

    @classmethod
    def read(cls, holder: Any) -> Any:
        contents = super().read(holder)
        for name in _of_the_present(contents):
            del contents[name]
        return contents

    @classmethod
    def write(cls, holder: Any, contents: Any) -> None:
        own = parts.attributes_of(holder)
        kept = {name: own[name] for name in _of_the_present(own)}
        super().write(holder, contents | kept if kept else contents)

    @classmethod
    def children(cls, contents: Any) -> Iterable[Any]:
        return [value for name, value in contents.items() if name not in cls.constant]

    @classmethod
    def peek(cls, holder: Any) -> Any:
        return parts.attributes_of(holder).copy()


class TabularLayer(Layer):
    """The same for a tabular env, whose tables of transitions never change."""

    constant = _CONSTANT_ATTRIBUTES | _TOY_TEXT_TABLES


class Inner(parts.Weak):
    """The way through a wrapper whose own attributes are left alone."""

    @classmethod
    def read(cls, holder: Any) -> Any:
        return (parts.attributes_of(holder).get("env"),)


class OwnState(parts.Weak):
    """What `save_state` returned."""

    late, by_value = True, False

    @classmethod
    def read(cls, holder: Any) -> Any:
        state = holder.save_state()
        return (copied_or(state, state),)  # A copy, so that it can be restored many times.

    @classmethod
    def write(cls, holder: Any, contents: Any) -> Any:
        return holder.load_state(copied_or(contents[0], contents[0]))


@functools.lru_cache(maxsize=4096)
def parts_of(kind: Any) -> Parts:
    """The parts of an object of this type. There are none if it holds no state."""
    if issubclass(kind, (*weakref.ProxyTypes, weakref.ref)):
        return (parts.Weak,)
    if issubclass(kind, _CONSTANT_TYPES) or kind is object:
        return ()
    if issubclass(kind, gym.Env):
        return _parts_of_layer(kind)
    own: Parts = (parts.Attributes,) * bool(kind.__dictoffset__)
    own += (parts.Slots,) * bool(parts.slots_of(kind))
    by_name = collections.ChainMap(_BY_NAME, *(dict(each.parts) for each in ADAPTERS))
    for parent in kind.__mro__:
        if (known := by_name.get((package_of(parent), parent.__name__))) is not None:
            return known + own if known == (parts.Shape,) else known
    if any(map(is_unsavable, kind.__mro__)):
        return (parts.Unsavable,)
    if _is_under(kind, _CONSTANT_MODULES + declared("constant_modules")):
        return ()
    for kinds, part in _CONTAINERS:
        if issubclass(kind, kinds):
            return (part,) if part is numeric.Stream else (part, *own)
    hidden = _is_under(kind, _OPAQUE_MODULES) or not (own or "__slots__" in vars(kind))
    return (parts.Opaque,) if hidden else own


def _parts_of_layer(kind: type) -> Parts:
    """The parts of an env or a wrapper of this class."""
    if saves_itself(kind):
        return OwnState, Inner
    name, does = listed_as(kind)
    if does & OF_THE_RUN or name in CHECKERS:
        return (Inner,)
    if engine := adapter_for_class(kind).env_parts:
        return Layer, *engine
    toy_text = any(parent.__module__.startswith("gymnasium.envs.toy_") for parent in kind.__mro__)
    layer = TabularLayer if toy_text or issubclass(kind, GoalEnv) else Layer
    return (layer, parts.Slots) if parts.slots_of(kind) else (layer,)


def is_unsavable(kind: type) -> bool:
    return _is_under(kind, declared("unsavable"))


def saves_itself(layer: Any) -> bool:
    return all(has(layer, name) for name in ("save_state", "load_state"))


def has(holder: Any, name: str) -> bool:
    """`hasattr`, without running a property or `__getattr__`."""
    return inspect.getattr_static(holder, name, None) is not None


def _is_under(kind: type, modules: tuple[str, ...]) -> bool:
    return f"{kind.__module__}.".startswith(tuple(f"{module}." for module in modules))


def _of_the_present(own: dict[str, Any]) -> list[str]:
    screens = [name for name in _SCREENS if own.get(name) is not None]
    return [name for name in OF_THE_PRESENT if name in own] + [
        name for name in screens if package_of(type(own[name])) == "pygame"
    ]
