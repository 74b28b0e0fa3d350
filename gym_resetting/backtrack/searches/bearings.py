"""Where the object, its goal and the hand are: by a goal dict, or else by MuJoCo's joints."""

from typing import Any, NamedTuple

import numpy as np

from gym_resetting.backtrack.simulator import Simulator

_MOST_HANDS = 32


class Bearing(NamedTuple):
    parts: np.ndarray  # Rows are the points of the objects.
    hands: np.ndarray  # Rows are the points that may be the hand.
    goal: np.ndarray | None

    @property
    def points(self) -> np.ndarray:
        return np.vstack([self.parts.mean(axis=0), self.hands])


class ByGoalDict:
    """The hand is looked for in the entry "observation", cut into pieces as long as a goal."""

    def __init__(self, simulator: Simulator) -> None:
        self._ear = simulator.goals

    def now(self) -> Bearing | None:
        if (goal := self._ear.latest) is None:
            return None
        size = len(goal.achieved)
        hands = np.nan_to_num(goal.rest[: size * min(len(goal.rest) // size, _MOST_HANDS)])
        return Bearing(goal.achieved[None], hands.reshape(-1, size), goal.desired)


class ByJoints:
    """An object is a jointed thing that no motor drives. The hand is welded to a mocap body."""

    def __init__(self, data: Any) -> None:
        self._data, model = data, data.model
        by_joint = model.actuator_trntype <= 1
        driven = model.body_rootid[model.jnt_bodyid[model.actuator_trnid[by_joint, 0]]]
        welds = model.eq_type == _WELD
        pairs = np.stack([model.eq_obj1id[welds], model.eq_obj2id[welds]])
        pairs = pairs[:, model.eq_objtype[welds] == _BODY]
        self._hands = pairs[::-1][model.body_mocapid[pairs] >= 0]
        robot = [*driven, *model.body_rootid[pairs.ravel()]]
        is_loose = (model.body_weldid != 0) & ~np.isin(model.body_rootid, robot)
        can_touch = (model.geom_contype | model.geom_conaffinity) > 0
        self._parts = np.flatnonzero(is_loose[model.geom_bodyid] & can_touch)

    @property
    def fits(self) -> bool:
        return bool(len(self._hands) and len(self._parts))

    def now(self) -> Bearing | None:
        parts, hands = self._data.geom_xpos[self._parts], self._data.xpos[self._hands]
        return Bearing(parts, hands, None) if np.isfinite(parts).all() else None


_WELD, _BODY = 1, 1  # MuJoCo's codes.


def bearings_of(simulator: Simulator) -> ByGoalDict | ByJoints | None:
    if simulator.goals.has_goals:
        return ByGoalDict(simulator)
    data = simulator.places.simulation
    return joints if data is not None and (joints := ByJoints(data)).fits else None
