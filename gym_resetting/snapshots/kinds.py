"""Which parts the objects of each type have. A new simulator is one line in `BY_CLASS`."""

import array
import collections
import enum
import functools
import random
import sys
import types
import weakref
from collections.abc import ItemsView, KeysView, ValuesView
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from gym_resetting.envs.base import GoalEnv
from gym_resetting.envs.grid import Grid
from gym_resetting.envs.model import TabularModel
from gym_resetting.interop.values import SCALARS
from gym_resetting.interop.wrappers import CHECKERS, Does, comes_from, listed_as, package_of
from gym_resetting.protocols.restart import SavedState
from gym_resetting.snapshots import atari, mujoco, parts, pybullet
from gym_resetting.snapshots.parts import Part, attributes_of, copied_if_possible

Parts = tuple[Part, ...]
OF_THE_RUN = Does.RECORDS | Does.ADAPTS
# Attributes of a layer that no restore changes. `step` and `reset` are temporary stand-ins.
OF_THE_PRESENT = ("step", "reset", "render_mode", "_window")

# By package, and the names of classes or their ancestors. An empty entry holds no state.
BY_CLASS: dict[str, dict[str, Parts]] = {
    "torch": {"Tensor": (parts.TENSOR,), "Generator": (parts.STREAM,), "device dtype": ()},
    "pandas": {"NDFrame": (parts.FRAME,)},
    "pygame": {
        "Rect FRect Vector2 Vector3 Color": (parts.SHAPE,),
        "Sprite AbstractGroup": (parts.ATTRIBUTES,),
    },
    "mujoco": {"MjModel": (mujoco.MODEL,), "MjData": (mujoco.DATA,)},
    "gym_resetting": {"Layout": (mujoco.FIELDS,), "BigField": (parts.ARRAY,)},
    "pybullet_utils": {"BulletClient": (pybullet.WORLD,)},
    "ale_py": {"ALEInterface": ()},  # It is saved with its env.
    "gymnasium": {"MujocoRenderer": ()},
    "gymnasium_robotics": {"Maze MujocoModelNames": ()},
    "dm_control": {"Binding SynchronizingArrayWrapper": ()},
    "minigrid": {"Wall Room MultiRoom": ()},
    # A learner that an env holds, as in self-play, belongs to the run.
    "stable_baselines3": {"BaseAlgorithm BaseModel BaseBuffer BaseCallback VecEnv Logger": ()},
}
UNSAVABLE_MODULES = ("Box2D", "pymunk", "nle.nethack")
_OPAQUE_MODULES = ("subprocess", "socket", "multiprocessing", "ctypes", "_ctypes", "sqlite3")
_CONSTANT_MODULES = (
    *("pygame", "matplotlib", "PIL", "glfw", "OpenGL", "cv2", "moviepy", "imageio", "tqdm"),
    *("logging", "wandb", "tensorboard", "threading", "_thread", "_io", "tempfile", "pathlib"),
    *("re", "datetime", "decimal", "fractions", "uuid", "weakref", "_weakrefset", "typing"),
    *("operator", "pandas", "numba", "lxml", "xml", "shapely", "gym.spaces", "dm_env.specs"),
    *("mujoco", "dm_control._render", "dm_control.mujoco.index", "dm_control.mjcf.element"),
    "torch.utils.tensorboard",
    *(f"gym_resetting.{name}" for name in ("snapshots", "backtrack", "learners", "sb3")),
)
_CONSTANT_TYPES = (
    *(type, types.ModuleType, types.FunctionType, types.BuiltinFunctionType, types.MethodType),
    *(KeysView, ValuesView, ItemsView),  # Their dict is found elsewhere.
    *(types.MethodWrapperType, types.GenericAlias, property, functools.partial, enum.Enum),
    *(types.MappingProxyType, np.generic, np.dtype, np.ufunc, np.random.SeedSequence),
    *(*SCALARS, random.SystemRandom, gym.Space, EnvSpec, TabularModel, Grid, SavedState),
)
_CONTAINERS: dict[Any, Part] = {
    np.ndarray: parts.ARRAY,
    tuple: parts.TUPLE,
    list: parts.LIST,
    collections.deque: parts.DEQUE,
    (bytearray, array.array): parts.BYTES,
    collections.OrderedDict: parts.ORDERED_DICT,
    dict: parts.DICT,
    set: parts.SET,
    frozenset: parts.FROZENSET,
}
_GYMNASIUMS_CONSTANTS = {"metadata", "_ezpickle_args", "_ezpickle_kwargs", "_saved_kwargs"}
_TABULAR_CONSTANTS = _GYMNASIUMS_CONSTANTS | {"P", "initial_state_distrib", "desc"}


def _read_layer(layer: Any) -> dict[str, Any]:
    contents = attributes_of(layer).copy()
    for name in OF_THE_PRESENT:
        contents.pop(name, None)
    return contents


def _write_layer(layer: Any, contents: dict[str, Any]) -> None:
    """Write its attributes back, but leave it any open window."""
    own, pygame = attributes_of(layer), sys.modules.get("pygame")
    kept = {name: own[name] for name in OF_THE_PRESENT if name in own}
    if pygame and (window := pygame.display.get_surface()) is not None:
        kept |= {n: x for n, x in own.items() if x is window or type(x).__module__ == "pygame.time"}
    parts.DICT.write(own, contents | kept if kept else contents)


def _all_but(names: set[str]) -> parts.Function:
    return lambda contents: [value for name, value in contents.items() if name not in names]


LAYER = replace(
    parts.ATTRIBUTES,
    name="layer",
    read=_read_layer,
    write=_write_layer,
    children=_all_but(_GYMNASIUMS_CONSTANTS),
    peek=parts.ATTRIBUTES.read,
)
TABULAR_LAYER = replace(LAYER, name="tabular layer", children=_all_but(_TABULAR_CONSTANTS))
# The way through a wrapper whose own attributes are left alone.
INNER = replace(parts.WEAK, name="inner", read=lambda layer: (attributes_of(layer).get("env"),))
# What `save_state` returned. It is copied, so that it can be restored many times.
OWN_STATE = replace(
    parts.WEAK,
    name="own state",
    read=lambda layer: (copied_if_possible(layer.save_state()),),
    write=lambda layer, contents: layer.load_state(copied_if_possible(contents[0])),
    by_value=False,
    late=True,
)


@functools.lru_cache(maxsize=4096)
def parts_of(kind: Any) -> Parts:
    """The parts of an object of this type. There are none if it holds no state."""
    if issubclass(kind, (*weakref.ProxyTypes, weakref.ref)):
        return (parts.WEAK,)
    if issubclass(kind, _CONSTANT_TYPES) or kind is object:
        return ()
    if issubclass(kind, (np.random.Generator, np.random.RandomState, random.Random)):
        return (parts.STREAM,)
    slots = (parts.SLOTS,) * bool(parts.slots_of(kind))
    if issubclass(kind, gym.Env):
        return _parts_of_layer(kind, slots)
    own = (parts.ATTRIBUTES,) * bool(kind.__dictoffset__) + slots
    for parent in kind.__mro__:
        for names, known in BY_CLASS.get(package_of(parent), {}).items():
            if parent.__name__ in names.split():
                return known + own if parts.SHAPE in known else known
    if any(is_under(parent, UNSAVABLE_MODULES) for parent in kind.__mro__):
        return (parts.UNSAVABLE,)
    if is_under(kind, _CONSTANT_MODULES):
        return ()
    for container, part in _CONTAINERS.items():
        if issubclass(kind, container):
            return part, *own
    hidden = is_under(kind, _OPAQUE_MODULES) or not (own or "__slots__" in vars(kind))
    return (parts.OPAQUE,) if hidden else own


def _parts_of_layer(kind: type, slots: Parts) -> Parts:
    """The parts of an env or a wrapper of this class."""
    name, does = listed_as(kind)
    if hasattr(kind, "save_state") and hasattr(kind, "load_state"):
        return OWN_STATE, INNER
    if does & OF_THE_RUN or name in CHECKERS:
        return (INNER,)
    if comes_from(kind, "ale_py"):
        return LAYER, atari.EMULATOR
    is_tabular = issubclass(kind, GoalEnv) or comes_from(kind, "gymnasium.envs.toy_text")
    return TABULAR_LAYER if is_tabular else LAYER, *slots


def saves_itself(layer: Any) -> bool:
    """Whether an env or wrapper has `save_state` and `load_state`, from its class or by itself."""
    kind: Any = type(layer)
    return OWN_STATE in parts_of(kind) or {"save_state", "load_state"} <= vars(layer).keys()


def is_under(kind: type, modules: tuple[str, ...]) -> bool:
    """Whether a class is defined in one of these modules, or beneath one."""
    return f"{kind.__module__}.".startswith(tuple(f"{module}." for module in modules))
