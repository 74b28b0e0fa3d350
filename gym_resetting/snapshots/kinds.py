"""Which parts each type has: what is known of the libraries whose objects envs hold."""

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
from gym_resetting.grid import Grid
from gym_resetting.model import TabularModel
from gym_resetting.protocols.restart import SavedState
from gym_resetting.snapshots import atari, bullet, mujoco, numeric, parts
from gym_resetting.snapshots.parts import Part
from gym_resetting.spaces.values import SCALARS, copied_or
from gym_resetting.stack.catalogue import CHECKERS, Does, listed_as, package_of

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
    *("operator", "pandas", "numba", "mujoco", "lxml", "xml", "shapely", "gym.spaces"),
    *("dm_env.specs", "dm_control._render", "dm_control.mujoco.index", "dm_control.mjcf.element"),
    *("torch.utils.tensorboard", "gym_resetting.snapshots", "gym_resetting.backtrack"),
    "gym_resetting.wrappers.backtrack_director",
    *("gym_resetting.learners", "gym_resetting.sb3"),
)
_SB3_LEARNERS = ("BaseAlgorithm", "BaseModel", "BaseBuffer", "BaseCallback", "VecEnv", "Logger")
_BY_NAME: dict[tuple[str, str], Parts] = {
    # These are made with a level, and never change.
    **{("minigrid", name): () for name in ("Wall", "Room", "MultiRoom")},
    **{("gymnasium_robotics", name): () for name in ("Maze", "MujocoModelNames")},
    **{("torch", name): () for name in ("device", "dtype")},
    **{("dm_control", name): () for name in ("Binding", "SynchronizingArrayWrapper")},
    **{("pygame", name): (parts.Shape,) for name in ("Rect", "FRect", "Vector2", "Vector3")},
    ("pygame", "Color"): (parts.Shape,),
    ("pygame", "Sprite"): (parts.Attributes,),
    ("pygame", "AbstractGroup"): (parts.Attributes,),
    # A learner that the env holds, as in self-play, leads on to every copy of the env.
    **{("stable_baselines3", name): () for name in _SB3_LEARNERS},
    ("gymnasium", "MujocoRenderer"): (),
    ("pandas", "NDFrame"): (numeric.Frame,),
    ("torch", "Tensor"): (numeric.Tensor,),
    ("torch", "Generator"): (numeric.Stream,),
    ("mujoco", "MjModel"): (mujoco.Model,),
    ("mujoco", "MjData"): (mujoco.Data,),
    ("gym_resetting", "Layout"): (mujoco.Fields,),
    ("gym_resetting", "BigField"): (mujoco.Field,),
    ("gym_resetting", "Lookahead"): (parts.Opaque,),
    ("gym_resetting", "DirectClient"): (bullet.World,),
    ("pybullet_utils", "BulletClient"): (bullet.World,),
    ("ale_py", "ALEInterface"): (),  # Saved with its env.
}
_UNSAVABLE_MODULES = ("Box2D", "pymunk", "nle.nethack")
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
    """None for a type whose objects hold no state."""
    if issubclass(kind, (*weakref.ProxyTypes, weakref.ref)):
        return (parts.Weak,)
    if issubclass(kind, _CONSTANT_TYPES) or kind is object:
        return ()
    if issubclass(kind, gym.Env):
        return _parts_of_layer(kind)
    own: Parts = (parts.Attributes,) * bool(kind.__dictoffset__)
    own += (parts.Slots,) * bool(parts.slots_of(kind))
    for parent in kind.__mro__:
        if (known := _BY_NAME.get((package_of(parent), parent.__name__))) is not None:
            return known + own if known == (parts.Shape,) else known
    if any(map(is_unsavable, kind.__mro__)):
        return (parts.Unsavable,)
    if _is_under(kind, _CONSTANT_MODULES):
        return ()
    for kinds, part in _CONTAINERS:
        if issubclass(kind, kinds):
            return (part,) if part is numeric.Stream else (part, *own)
    hidden = _is_under(kind, _OPAQUE_MODULES) or not (own or "__slots__" in vars(kind))
    return (parts.Opaque,) if hidden else own


def _parts_of_layer(kind: type) -> Parts:
    if saves_itself(kind):
        return OwnState, Inner
    name, does = listed_as(kind)
    if does & OF_THE_RUN or name in CHECKERS:
        return (Inner,)
    if any(package_of(parent) == "ale_py" for parent in kind.__mro__):
        return Layer, atari.Emulator
    toy_text = any(parent.__module__.startswith("gymnasium.envs.toy_") for parent in kind.__mro__)
    layer = TabularLayer if toy_text or issubclass(kind, GoalEnv) else Layer
    return (layer, parts.Slots) if parts.slots_of(kind) else (layer,)


def is_unsavable(kind: type) -> bool:
    return _is_under(kind, _UNSAVABLE_MODULES)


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
