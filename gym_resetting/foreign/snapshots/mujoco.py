"""The state of a MuJoCo simulation."""

import sys
from typing import Any, NamedTuple

import numpy as np

# What the last step left behind. Observations and rewards read these, and they lag the state.
_DERIVED = (
    *("xpos", "xquat", "xmat", "xipos", "ximat", "site_xpos", "site_xmat", "geom_xpos"),
    *("geom_xmat", "subtree_com", "cinert", "cdof", "cvel", "cacc", "cfrc_ext", "cfrc_int"),
    *("qacc", "qfrc_actuator", "qfrc_constraint", "actuator_force", "sensordata", "ten_length"),
)
# What envs redraw at a reset: goals, the places of objects, randomised physics.
_PER_LEVEL = (
    *("body_pos", "body_quat", "body_mass", "body_inertia", "site_pos", "site_quat", "geom_pos"),
    *("geom_size", "geom_friction", "dof_damping", "eq_data"),
)


class Physics(NamedTuple):
    state: np.ndarray  # With the solver's warm start, without which a replay drifts.
    derived: list[np.ndarray]
    level: list[np.ndarray]
    gravity: np.ndarray

    @property
    def size(self) -> int:
        return sum(128 + array.nbytes for array in (self.state, *self.derived, *self.level))


def save(data: Any) -> Physics:
    mujoco, model = sys.modules["mujoco"], data.model
    everything = mujoco.mjtState.mjSTATE_INTEGRATION
    state = np.empty(mujoco.mj_stateSize(model, everything))
    mujoco.mj_getState(model, data, state, everything)
    return Physics(
        state,
        [getattr(data, name).copy() for name in _DERIVED],
        [getattr(model, name).copy() for name in _PER_LEVEL],
        model.opt.gravity.copy(),
    )


def load(data: Any, saved: Physics) -> None:
    mujoco, model = sys.modules["mujoco"], data.model
    everything = mujoco.mjtState.mjSTATE_INTEGRATION
    for name, array in zip(_PER_LEVEL, saved.level, strict=True):
        getattr(model, name)[...] = array
    model.opt.gravity[...] = saved.gravity
    mujoco.mj_setState(model, data, saved.state, everything)
    mujoco.mj_forward(model, data)  # For the contacts. It overwrites the warm start.
    mujoco.mj_setState(model, data, saved.state, everything)
    for name, array in zip(_DERIVED, saved.derived, strict=True):
        getattr(data, name)[...] = array
