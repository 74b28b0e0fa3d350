"""Where the object, its goal and the hand are: by a goal dict, or else by MuJoCo's joints."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from gym_resetting.backtrack.simulator import Simulator

_MOST_HANDS = 32
_WELD, _BODY = 1, 1  # MuJoCo's codes, for a kind of constraint and a kind of object.
_FREE = 0  # And for a kind of joint.
_UPRIGHT = 0.5  # The cosine of the most that a walker may tilt.
_CELLS = 10  # Along the first way from the hand to the object, and on to the goal.
_WEIGHT_OF_OBJECT = 3.0


class Bearing(NamedTuple):
    parts: np.ndarray  # Rows are the points of the objects.
    hands: np.ndarray  # Rows are the points that may be the hand.
    goal: np.ndarray | None

    @property
    def points(self) -> np.ndarray:
        return np.vstack([self.parts.mean(axis=0), self.hands])


class Course:
    """How far a state of one level is from success.

    Where no goal is shown, the aim is to take an object as far as possible from where it lay.

    Attributes:
        now: The state in question.
        width: Of a cell. It follows from the first distances, so no scale has to be given.
    """

    def __init__(self, first: Bearing, hand: int) -> None:
        self.first = self.now = first
        self._hand = hand
        self.width = max((self.to_go + self.gap) / _CELLS, 1e-9)

    @property
    def hand(self) -> np.ndarray:
        return self.now.hands[self._hand - 1] if self._hand else self.now.parts[0]

    @property
    def offset(self) -> np.ndarray:
        """From the hand to the object, at the start."""
        return self.first.parts.mean(axis=0) - self.first.points[self._hand]

    @property
    def gap(self) -> float:
        return float(np.linalg.norm(self.now.parts - self.hand, axis=1).min())

    @property
    def to_go(self) -> float:
        if self.now.goal is None:
            return -float(np.linalg.norm(self.now.parts - self.first.parts, axis=1).max())
        return float(np.linalg.norm(self.now.goal - self.now.parts[0]))

    @property
    def distance(self) -> float:
        """In widths of a cell."""
        return (_WEIGHT_OF_OBJECT * self.to_go + self.gap) / self.width

    @property
    def cell(self) -> tuple[Hashable, Hashable]:
        """Of the object, and of the hand."""
        moved = (self.now.parts - self.first.parts).mean(axis=0) / self.width
        return tuple(moved.round().tolist()), tuple((self.hand // self.width).tolist())


class _Posture:
    """How MuJoCo's walkers stand, compared with how they stood when this was made."""

    def __init__(self, data: Any, walkers: np.ndarray) -> None:
        self._data, self._walkers = data, walkers
        self._first = self._ups()

    @property
    def has_fallen(self) -> bool:
        return bool(((self._ups() * self._first).sum(axis=1) < _UPRIGHT).any())

    def _ups(self) -> np.ndarray:
        """Where up is, as each walker sees it."""
        return self._data.xmat[self._walkers, 6:]


def _posture_of(simulator: Simulator) -> _Posture | None:
    """A walker is a free body with motors. None if the env has none."""
    if (data := simulator.places.simulation) is None:
        return None
    free = data.model.jnt_bodyid[data.model.jnt_type == _FREE]
    walkers = np.intersect1d(free, _driven(data.model))
    return _Posture(data, walkers) if len(walkers) else None


def _driven(model: Any) -> np.ndarray:
    """The roots of the bodies that have motors."""
    by_joint = model.actuator_trntype <= 1
    return model.body_rootid[model.jnt_bodyid[model.actuator_trnid[by_joint, 0]]]


class ByGoalDict:
    """The hand is looked for in the entry "observation", cut into pieces as long as a goal.

    A walker that has fallen over has no bearing, since it gets no farther, however near it is.
    """

    def __init__(self, simulator: Simulator) -> None:
        self._ear, self._posture = simulator.goals, _posture_of(simulator)
        self.has_legs = self._posture is not None

    def now(self) -> Bearing | None:
        if (goal := self._ear.latest) is None or (self._posture and self._posture.has_fallen):
            return None
        size = len(goal.achieved)
        hands = np.nan_to_num(goal.rest[: size * min(len(goal.rest) // size, _MOST_HANDS)])
        return Bearing(goal.achieved[None], hands.reshape(-1, size), goal.desired)


class ByJoints:
    """An object is a jointed thing that no motor drives. The hand is welded to a mocap body."""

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

    @property
    def fits(self) -> bool:
        return bool(len(self._hands) and len(self._parts))

    def now(self) -> Bearing | None:
        parts, hands = self._data.geom_xpos[self._parts], self._data.xpos[self._hands]
        return Bearing(parts, hands, None) if np.isfinite(parts).all() else None


def bearings_of(simulator: Simulator) -> ByGoalDict | ByJoints | None:
    if simulator.goals.has_goals:
        return ByGoalDict(simulator)
    data = simulator.places.simulation
    return joints if data is not None and (joints := ByJoints(data)).fits else None
