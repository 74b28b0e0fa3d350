"""The state of a MuJoCo simulation, and every field of its model, since an env may redraw any."""

import ctypes
import functools
import operator
import sys
import weakref
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.snapshots.numeric import BIG_BYTES, Array
from gym_resetting.snapshots.parts import Missing, Part, Weak

# What the last step left behind. Observations and rewards read these, and they lag the state.
_DERIVED = (
    *("xpos", "xquat", "xmat", "xipos", "ximat", "site_xpos", "site_xmat", "geom_xpos"),
    *("geom_xmat", "subtree_com", "cinert", "cdof", "cvel", "cacc", "cfrc_ext", "cfrc_int"),
    *("qacc", "qfrc_actuator", "qfrc_constraint", "actuator_force", "sensordata", "ten_length"),
    *("ten_velocity", "actuator_length", "actuator_velocity", "subtree_linvel", "subtree_angmom"),
)
_ALIGNMENT = 64  # MuJoCo pads each array of a model to this, within one allocation.
_LAYOUTS: weakref.WeakValueDictionary[int, "Layout"] = weakref.WeakValueDictionary()


@dataclass(slots=True, eq=False)
class Physics:
    model: Any
    state: np.ndarray  # With the solver's warm start, without which a replay drifts.
    derived: list[np.ndarray]


class Data(Part):
    late = True  # It needs its model as it was.

    @classmethod
    def read(cls, holder: Any) -> Physics:
        mujoco, model = sys.modules["mujoco"], holder.model
        everything = mujoco.mjtState.mjSTATE_INTEGRATION
        state = np.empty(mujoco.mj_stateSize(model, everything))
        mujoco.mj_getState(model, holder, state, everything)
        return Physics(model, state, [getattr(holder, name).copy() for name in _DERIVED])

    @classmethod
    def write(cls, holder: Any, contents: Physics) -> None:
        mujoco, model = sys.modules["mujoco"], contents.model
        everything = mujoco.mjtState.mjSTATE_INTEGRATION
        mujoco.mj_setState(model, holder, contents.state, everything)
        mujoco.mj_forward(model, holder)  # For the contacts. It overwrites the warm start.
        mujoco.mj_setState(model, holder, contents.state, everything)
        for name, array in zip(_DERIVED, contents.derived, strict=True):
            getattr(holder, name)[...] = array

    @classmethod
    def mark(cls, contents: Physics) -> Any:
        model = contents.model
        return contents.state[1 : 1 + model.nq + model.nv + model.na].tobytes()  # Not the time.

    @classmethod
    def size(cls, contents: Physics) -> int:
        return sum(128 + array.nbytes for array in (contents.state, *contents.derived))

    @classmethod
    def peek(cls, holder: Any) -> Any:
        return None


def pair(simulations: Iterable[Physics], models: list[Any]) -> None:
    """A copied `MjData` has a model of its own, and not the one that its env simulates."""
    sizes = operator.attrgetter("nq", "nv", "nu", "nbody", "ngeom", "nbuffer")
    for physics in simulations:
        if not any(model is physics.model for model in models):
            alike = (model for model in models if sizes(model) == sizes(physics.model))
            physics.model = next(alike, physics.model)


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
    layout: Layout
    joined: bytes
    scalars: tuple[float, ...]


def layout_of(model: Any) -> Layout:
    return _LAYOUTS.get(id(model)) or Layout(model)


class Model(Weak):
    @classmethod
    def read(cls, holder: Any) -> Any:
        return (layout_of(holder),)


class Fields(Part):
    keyed = True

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
    @classmethod
    def array(cls, holder: BigField) -> np.ndarray:
        return holder.layout.arrays[holder.name]


def _structs(model: Any) -> list[tuple[str, Any]]:
    looks = [
        (f"vis.{name}.", getattr(model.vis, name)) for name in _field_names(model.vis.__class__)
    ]
    return [("", model), ("opt.", model.opt), ("stat.", model.stat), *looks]


@functools.cache
def _field_names(kind: Any) -> list[str]:
    members = vars(kind).items()
    return [name for name, member in members if isinstance(member, property) and name[0] != "_"]
