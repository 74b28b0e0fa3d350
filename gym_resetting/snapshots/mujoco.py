"""MuJoCo. A snapshot holds the state, and every field of the model, since an env may redraw any."""

import ctypes
import functools
import operator
import re
import sys
import weakref
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.snapshots.parts import BIG_BYTES, WEAK, Engine, Part

# Fields of `MjData` that are not saved: the engine's workings, and what has no fixed size.
_NOT_SAVED = re.compile(
    r"(bvh|solver|maxuse|plugin|efc|iefc|ifrc|iacc|island|map)(_|$)|i(M|LD)|qDeriv|qLU"
    r"|dof_island|tendon_efcadr"
)
_sizes = operator.attrgetter("nq", "nv", "nu", "nbody", "ngeom", "nbuffer")
_DERIVED_NAMES: dict[Any, list[str]] = {}  # By the sizes of a model.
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


def _read_data(data: Any) -> Physics:
    mujoco, model = sys.modules["mujoco"], data.model
    everything = mujoco.mjtState.mjSTATE_INTEGRATION
    state = np.empty(mujoco.mj_stateSize(model, everything))
    mujoco.mj_getState(model, data, state, everything)
    derived = b"".join([getattr(data, name).tobytes() for name in _derived_names(data)])
    return Physics(model, state, derived, np.array(data.efc_force))


def _write_data(data: Any, saved: Physics) -> None:
    mujoco, model = sys.modules["mujoco"], saved.model
    everything = mujoco.mjtState.mjSTATE_INTEGRATION
    mujoco.mj_setState(model, data, saved.state, everything)
    mujoco.mj_forward(model, data)  # For the contacts. It overwrites the warm start.
    places, start = data.geom_xpos.tobytes() + data.geom_xmat.tobytes(), 0
    for name in _derived_names(data):
        array = getattr(data, name)
        array.flat = np.frombuffer(saved.derived, array.dtype, array.size, start)
        start += array.nbytes
    mujoco.mj_setState(model, data, saved.state, everything)
    if places != data.geom_xpos.tobytes() + data.geom_xmat.tobytes():
        mujoco.mj_collision(model, data)  # The contacts lag with the places of the geoms.
        mujoco.mj_makeConstraint(model, data)
    if data.nefc:
        is_same = data.nefc == len(saved.constraint_forces)
        data.efc_force[...] = saved.constraint_forces if is_same else 0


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


@dataclass(eq=False)
class BigField:
    """A mesh, a texture or a terrain. It is named, so that a copy leads to the copy's model."""

    layout: Layout
    name: str

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        return self.layout.arrays[self.name]

    @property
    def is_asset(self) -> bool:
        """Whether it is compiled from files. Those are too large to compare at each snapshot."""
        return self.name.startswith(("tex_", "mesh_", "bvh_", "skin_"))


class _Values(NamedTuple):
    """The saved small fields of a model."""

    layout: Layout
    joined: bytes
    scalars: tuple[float, ...]


def layout_of(model: Any) -> Layout:
    return _LAYOUTS.get(id(model)) or Layout(model)


def _read_fields(layout: Layout) -> _Values:
    scalars = tuple([getattr(struct, name) for struct, name in layout.scalars.values()])
    if (values := _Values(layout, b"".join(layout.runs), scalars)) != layout.latest:
        layout.latest = values
    return layout.latest  # Snapshots share it for as long as the model stays the same.


def _write_fields(layout: Layout, saved: _Values) -> None:
    if _read_fields(layout) != saved:
        start = 0
        for run in layout.runs:
            run[:] = saved.joined[start : (start := start + len(run))]
        for name, value in zip(layout.scalars, saved.scalars, strict=True):
            _put_field(layout, name, value)
    layout.latest = saved


def _field_items(saved: _Values) -> Iterator[tuple[str, Any]]:
    yield from ((name, saved.joined[span]) for name, span in saved.layout.spans.items())
    yield from zip(saved.layout.scalars, saved.scalars, strict=True)
    yield from saved.layout.big.items()


def _get_field(layout: Layout, name: str) -> Any:
    if name in layout.scalars:
        return getattr(*layout.scalars[name])
    return layout.big.get(name) or layout.arrays[name].tobytes()


def _put_field(layout: Layout, name: str, value: Any) -> None:
    if name in layout.scalars:
        setattr(*layout.scalars[name], value)
    elif name in layout.spans and len(value) == (array := layout.arrays[name]).nbytes:
        array[...] = np.frombuffer(value, array.dtype).reshape(array.shape)


DATA = Engine(
    "MuJoCo data",
    _read_data,
    _write_data,
    mark=lambda x: x.state[1 : 1 + x.model.nq + x.model.nv + x.model.na].tobytes(),  # Not the time.
    size=lambda x: 384 + x.state.nbytes + x.constraint_forces.nbytes + len(x.derived),
    late=True,  # It needs its model as it was.
)
MODEL = replace(WEAK, name="MuJoCo model", read=lambda model: (layout_of(model),))
FIELDS = Part(
    "MuJoCo fields",
    _read_fields,
    _write_fields,
    _field_items,
    lambda saved: saved.layout.big.values(),
    mark=lambda saved: hash(saved.joined),
    get=_get_field,
    put=_put_field,
    keyed=True,
    named=True,
    packed=True,
)


def pair_with_models(state_dict: Any) -> None:
    """Pair each `MjData` with the env's model, since a copied one has a model of its own."""
    for physics in (contents for part, _, contents in state_dict.engines if part is DATA):
        models = [model for _, model, _ in state_dict.having(MODEL)]
        if not any(model is physics.model for model in models):
            alike = (model for model in models if _sizes(model) == _sizes(physics.model))
            physics.model = next(alike, physics.model)


def _structs(model: Any) -> list[tuple[str, Any]]:
    looks = [
        (f"vis.{name}.", getattr(model.vis, name)) for name in _field_names(model.vis.__class__)
    ]
    return [("", model), ("opt.", model.opt), ("stat.", model.stat), *looks]


@functools.cache
def _field_names(kind: Any) -> list[str]:
    members = vars(kind).items()
    return [name for name, member in members if isinstance(member, property) and name[0] != "_"]
