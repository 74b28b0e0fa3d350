"""MuJoCo. A snapshot holds the state, and every field of the model, since an env may redraw any."""

import ctypes
import functools
import operator
import re
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gym_resetting.backtrack.views import Scene
from gym_resetting.interop.wrappers import comes_from, is_library_env
from gym_resetting.snapshots.adapter import Adapter
from gym_resetting.snapshots.numeric import BIG_BYTES, Array
from gym_resetting.snapshots.parts import Engine, Missing, Part, Weak

# Fields of `MjData` that are not saved: the engine's workings, and what has no fixed size.
_NOT_SAVED = re.compile(
    r"(bvh|solver|maxuse|plugin|efc|iefc|ifrc|iacc|island|map)(_|$)|i(M|LD)|qDeriv|qLU"
    r"|dof_island|tendon_efcadr"
)
_sizes = operator.attrgetter("nq", "nv", "nu", "nbody", "ngeom", "nbuffer")
_DERIVED_NAMES: dict[Any, list[str]] = {}  # By the sizes of a model.
_WELD, _BODY, _FREE = 1, 1, 0  # MuJoCo's codes for a kind of constraint, of object and of joint.
_UPRIGHT = 0.5  # The cosine of the most that a walker may tilt.
_ALIGNMENT = 64  # MuJoCo pads each array of a model to this, within one allocation.
_LAYOUTS: weakref.WeakValueDictionary[int, "Layout"] = weakref.WeakValueDictionary()


@dataclass(slots=True, eq=False)
class Physics:
    """The saved contents of an `MjData`."""

    model: Any
    state: np.ndarray  # With the solver's warm start, without which a replay drifts.
    # What the last step left behind. It lags the state by a substep, and envs read it.
    derived: bytes
    constraint_forces: np.ndarray


class Data(Engine):
    """The part of an `MjData`."""

    late = True  # It needs its model as it was.

    @classmethod
    def read(cls, holder: Any) -> Physics:
        mujoco, model = sys.modules["mujoco"], holder.model
        everything = mujoco.mjtState.mjSTATE_INTEGRATION
        state = np.empty(mujoco.mj_stateSize(model, everything))
        mujoco.mj_getState(model, holder, state, everything)
        derived = b"".join([getattr(holder, name).tobytes() for name in _derived_names(holder)])
        return Physics(model, state, derived, np.array(holder.efc_force))

    @classmethod
    def write(cls, holder: Any, contents: Physics) -> None:
        mujoco, model = sys.modules["mujoco"], contents.model
        everything = mujoco.mjtState.mjSTATE_INTEGRATION
        mujoco.mj_setState(model, holder, contents.state, everything)
        mujoco.mj_forward(model, holder)  # For the contacts. It overwrites the warm start.
        places, start = holder.geom_xpos.tobytes() + holder.geom_xmat.tobytes(), 0
        for name in _derived_names(holder):
            array = getattr(holder, name)
            array.flat = np.frombuffer(contents.derived, array.dtype, array.size, start)
            start += array.nbytes
        mujoco.mj_setState(model, holder, contents.state, everything)
        if places != holder.geom_xpos.tobytes() + holder.geom_xmat.tobytes():
            mujoco.mj_collision(model, holder)  # The contacts lag with the places of the geoms.
            mujoco.mj_makeConstraint(model, holder)
        if holder.nefc:
            is_same = holder.nefc == len(contents.constraint_forces)
            holder.efc_force[...] = contents.constraint_forces if is_same else 0

    @classmethod
    def mark(cls, contents: Physics) -> Any:
        model = contents.model
        return contents.state[1 : 1 + model.nq + model.nv + model.na].tobytes()  # Not the time.

    @classmethod
    def size(cls, contents: Physics) -> int:
        arrays = contents.state.nbytes + contents.constraint_forces.nbytes
        return 384 + arrays + len(contents.derived)

    @classmethod
    def coordinates(cls, holder: Any) -> np.ndarray:
        return np.array(holder.qpos)

    @classmethod
    def scene(cls, holder: Any) -> "JointScene | None":
        return joints if (joints := JointScene(holder)).fits else None

    @classmethod
    def fall_detector(cls, holder: Any) -> Callable[[], bool] | None:
        """A walker is a free body with motors. It has fallen if its own "up" has turned far."""
        model = holder.model
        walkers = np.intersect1d(model.jnt_bodyid[model.jnt_type == _FREE], _driven(model))
        first = holder.xmat[walkers, 6:]

        def has_fallen() -> bool:
            return bool(((holder.xmat[walkers, 6:] * first).sum(axis=1) < _UPRIGHT).any())

        return has_fallen if len(walkers) else None


def _derived_names(data: Any) -> list[str]:
    """Every array of fixed size in this release's `MjData` that the env's model gives a use."""
    if (names := _DERIVED_NAMES.get(key := (data.nbuffer, *_sizes(data.model)))) is None:
        fields = (name for name in _field_names(data.__class__) if not _NOT_SAVED.match(name))
        arrays = ((name, getattr(data, name)) for name in fields)
        names = _DERIVED_NAMES[key] = [
            name for name, array in arrays if isinstance(array, np.ndarray) and array.size
        ]
    return names


class Layout:
    """Where a model keeps its fields. The many small ones are read as a few runs of bytes."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self.arrays: dict[str, np.ndarray] = {}
        self.scalars: dict[str, tuple[Any, str]] = {}
        for prefix, struct in _structs(model):
            for name in _field_names(struct.__class__):
                value = getattr(struct, name)
                if isinstance(value, np.ndarray) and value.size and value.flags.writeable:
                    self.arrays[prefix + name] = value
                elif prefix and isinstance(value, (int, float)):
                    self.scalars[prefix + name] = struct, name
        big = [name for name, array in self.arrays.items() if array.nbytes >= BIG_BYTES]
        self.big = {name: BigField(self, name) for name in big}
        self.spans: dict[str, slice] = {}  # Of each small field, in the joined runs.
        self.runs = self._runs()
        self.latest = _Values(self, b"", ())
        _LAYOUTS[id(model)] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return layout_of, (self.model,)

    def _runs(self) -> list[Any]:
        """Views of the memory that holds the small fields. It fills in `spans`."""
        bounds: list[list[int]] = []
        joined = 0
        small = (name for name in self.arrays if name not in self.big)
        # The structs' arrays are in another allocation, and pointers may lie between them.
        places = sorted(("." in name, self.arrays[name].ctypes.data, name) for name in small)
        for in_struct, start, name in places:
            if in_struct or not bounds or not 0 <= start - bounds[-1][1] < _ALIGNMENT:
                bounds.append([start, start])
            size = self.arrays[name].nbytes
            joined += start + size - bounds[-1][1]
            self.spans[name], bounds[-1][1] = slice(joined - size, joined), start + size
        return [(ctypes.c_char * (end - start)).from_address(start) for start, end in bounds]


class BigField(NamedTuple):
    """A mesh, a texture or a terrain. It is named, so that a copy leads to the copy's model."""

    layout: Layout
    name: str


class _Values(NamedTuple):
    """The saved small fields of a model."""

    layout: Layout
    joined: bytes
    scalars: tuple[float, ...]


def layout_of(model: Any) -> Layout:
    return _LAYOUTS.get(id(model)) or Layout(model)


class Model(Weak):
    """The part of an `MjModel`, which leads on to its layout."""

    @classmethod
    def read(cls, holder: Any) -> Any:
        return (layout_of(holder),)


class Fields(Part):
    """The part that saves the small fields of a model."""

    keyed = packed = True

    @classmethod
    def read(cls, holder: Layout) -> _Values:
        scalars = tuple([getattr(struct, name) for struct, name in holder.scalars.values()])
        values = _Values(holder, b"".join(holder.runs), scalars)
        if values != holder.latest:
            holder.latest = values
        return holder.latest  # Snapshots share it for as long as the model stays the same.

    @classmethod
    def write(cls, holder: Layout, contents: _Values) -> None:
        now = cls.read(holder)
        if now.joined != contents.joined:
            before, after = (np.frombuffer(each.joined, np.uint8) for each in (now, contents))
            changed = np.flatnonzero(before != after)
            for name, span in holder.spans.items():
                if span.start <= changed[-1] and span.stop > changed[0]:
                    cls.put(holder, name, contents.joined[span])
        if now.scalars != contents.scalars:
            for name, value in zip(holder.scalars, contents.scalars, strict=True):
                cls.put(holder, name, value)
        holder.latest = contents

    @classmethod
    def items(cls, contents: _Values) -> Iterator[tuple[Any, Any]]:
        layout = contents.layout
        yield from ((name, contents.joined[span]) for name, span in layout.spans.items())
        yield from zip(layout.scalars, contents.scalars, strict=True)
        yield from layout.big.items()

    @classmethod
    def children(cls, contents: _Values) -> Iterable[Any]:
        return contents.layout.big.values()

    @classmethod
    def mark(cls, contents: _Values) -> int:
        return hash(contents.joined)

    @classmethod
    def size(cls, contents: _Values) -> int:
        return len(contents.joined)

    @classmethod
    def get(cls, holder: Layout, key: Any) -> Any:
        if key in holder.scalars:
            return getattr(*holder.scalars[key])
        return holder.arrays[key].tobytes() if key in holder.spans else holder.big.get(key, Missing)

    @classmethod
    def put(cls, holder: Layout, key: Any, value: Any) -> None:
        if key in holder.scalars:
            setattr(*holder.scalars[key], value)
        elif key in holder.spans and len(value) == (array := holder.arrays[key]).nbytes:
            array[...] = np.frombuffer(value, array.dtype).reshape(array.shape)


class Field(Array):
    """The part of a big field, which snapshots share as they do any big array."""

    @classmethod
    def array(cls, holder: BigField) -> np.ndarray:
        return holder.layout.arrays[holder.name]


class JointScene:
    """Reads a scene off the joints. No motor drives an object, and the hand follows a mocap."""

    has_legs = False

    def __init__(self, data: Any) -> None:
        self._data, model = data, data.model
        welds = model.eq_type == _WELD
        pairs = np.stack([model.eq_obj1id[welds], model.eq_obj2id[welds]])
        if hasattr(model, "eq_objtype"):  # In MuJoCo 3.1 a weld could only join bodies.
            pairs = pairs[:, model.eq_objtype[welds] == _BODY]
        self._hands = pairs[::-1][model.body_mocapid[pairs] >= 0]
        robot = [*_driven(model), *model.body_rootid[pairs.ravel()]]
        is_loose = (model.body_weldid != 0) & ~np.isin(model.body_rootid, robot)
        can_touch = (model.geom_contype | model.geom_conaffinity) > 0
        self._parts = np.flatnonzero(is_loose[model.geom_bodyid] & can_touch)
        self.fits = bool(len(self._hands) and len(self._parts))

    def now(self) -> Scene | None:
        parts, hands = self._data.geom_xpos[self._parts], self._data.xpos[self._hands]
        return Scene(parts, hands, None) if np.isfinite(parts).all() else None


class MuJoCo(Adapter):
    """Any env that holds an `MjData`. More is known of Gymnasium's and Gymnasium-Robotics'."""

    modules = ("gymnasium.envs.mujoco", "gymnasium_robotics")
    packages = without_global_streams = ("gymnasium_robotics", "mujoco")
    parts: ClassVar = {
        ("mujoco", "MjModel"): (Model,),
        ("mujoco", "MjData"): (Data,),
        ("gym_resetting", "Layout"): (Fields,),
        ("gym_resetting", "BigField"): (Field,),
        ("gymnasium", "MujocoRenderer"): (),
        **{("gymnasium_robotics", name): () for name in ("Maze", "MujocoModelNames")},
        **{("dm_control", name): () for name in ("Binding", "SynchronizingArrayWrapper")},
    }
    constant_modules = (
        *("mujoco", "dm_control._render", "dm_control.mujoco.index", "dm_control.mjcf.element"),
    )
    uncopyable = ("dm_control",)

    def complete(self, state_dict: Any, stack: Any, with_streams: bool) -> None:
        """Pair each `MjData` with the env's model, since a copied one has a model of its own."""
        if "mujoco" in sys.modules and (simulations := state_dict.having(Data)):
            models = [entry.holder for entry in state_dict.having(Model)]
            for _, _, physics in simulations:
                if not any(model is physics.model for model in models):
                    alike = (model for model in models if _sizes(model) == _sizes(physics.model))
                    physics.model = next(alike, physics.model)
            state_dict.size -= sum(Fields.size(e.contents) for e in state_dict.having(Fields))

    def observe(self, base: Any) -> Any:
        if hasattr(base, "point_env"):
            return base._get_obs(base.point_env._get_obs()[0])
        inner = getattr(base, "ant_env", None) or getattr(base, "robot_env", None)
        return inner and base._get_obs(inner._get_obs())

    def state_size(self, base: Any) -> int:
        can_be_set = comes_from(type(base), "gymnasium.envs.mujoco") and is_library_env(base)
        return int(base.model.nq + base.model.nv) if can_be_set else 0

    def set_state(self, base: Any, numbers: Any) -> None:
        base.set_state(*np.split(numbers, [base.model.nq]))


def _driven(model: Any) -> np.ndarray:
    """The roots of the bodies that have motors."""
    by_joint = model.actuator_trntype <= 1
    return model.body_rootid[model.jnt_bodyid[model.actuator_trnid[by_joint, 0]]]


def _structs(model: Any) -> list[tuple[str, Any]]:
    looks = [
        (f"vis.{name}.", getattr(model.vis, name)) for name in _field_names(model.vis.__class__)
    ]
    return [("", model), ("opt.", model.opt), ("stat.", model.stat), *looks]


@functools.cache
def _field_names(kind: Any) -> list[str]:
    members = vars(kind).items()
    return [name for name, member in members if isinstance(member, property) and name[0] != "_"]
