"""The forms in which a search sees a state: a map of a gridworld, a scene, or a goal dict."""

from collections.abc import Callable, Container, Hashable, Mapping
from typing import Any, NamedTuple, Protocol, Self

import gymnasium as gym
import numpy as np

from gym_resetting.interop.callers import Tap
from gym_resetting.interop.values import numbers_in
from gym_resetting.interop.wrappers import layers

Cell = tuple[int, int]
Pose = tuple[int, int, int]
Thing = tuple[int, int, int]  # Its kind, colour and state.

LEFT, RIGHT, FORWARD = 0, 1, 2  # The actions that move the agent.
_AHEAD = ((1, 0), (0, 1), (-1, 0), (0, -1))


class Situation(NamedTuple):
    """The agent of a gridworld, whose own view tells states apart too poorly."""

    pose: Pose
    at_hand: tuple[Hashable, Hashable]  # What it holds and faces, which decides what actions do.


class Walk(NamedTuple):
    """The moves that lead to a pose."""

    actions: tuple[int, ...]
    end: Pose


class GridMap(NamedTuple):
    """A level of a gridworld: where things lie, and how to walk to each. A wall is no thing."""

    cells: frozenset[Cell]  # All but the walls.
    things: dict[Cell, Thing]
    held: Thing | None
    pose: Pose

    @property
    def arrangement(self) -> tuple[frozenset[tuple[Cell, Thing]], Thing | None]:
        return frozenset(self.things.items()), self.held

    def with_thing(self, cell: Cell, thing: Thing | None) -> Self:
        others = {other: kept for other, kept in self.things.items() if other != cell}
        return self._replace(things=others if thing is None else {**others, cell: thing})

    def walks(self, underfoot: Container[Thing], until: Cell | None = None) -> dict[Cell, Walk]:
        """To each cell that can be faced, nearest first. It may tread on things in `underfoot`."""
        walks: dict[Cell, Walk] = {}
        ways: dict[Pose, tuple[int, ...]] = {self.pose: ()}
        for pose in (queue := [self.pose]):
            x, y, direction = pose
            ahead, way = (x + _AHEAD[direction][0], y + _AHEAD[direction][1]), ways[pose]
            moves = [(LEFT, (x, y, (direction - 1) % 4)), (RIGHT, (x, y, (direction + 1) % 4))]
            if ahead in self.cells:
                if ahead not in walks:
                    walks[ahead] = Walk(way, pose)
                    if ahead == until:
                        break
                if ahead not in self.things or self.things[ahead] in underfoot:
                    moves.insert(0, (FORWARD, (*ahead, direction)))
            for action, after in moves:
                if after not in ways:
                    ways[after] = (*way, action)
                    queue.append(after)
        return walks


def situation_in(base: Any) -> Situation:
    """Of an env of MiniGrid or BabyAI."""
    held, faced = base.carrying, base.grid.get(*base.front_pos)
    return Situation(_pose(base), (held and held.encode(), faced and faced.encode()))


def grid_map_of(base: Any) -> GridMap:
    """Of an env of MiniGrid or BabyAI."""
    cells, things = [], {}
    for index, thing in enumerate(base.grid.grid):
        if thing is None or thing.type != "wall":
            cells.append(cell := (index % base.grid.width, index // base.grid.width))
            if thing is not None:
                things[cell] = thing.encode()
    held = base.carrying and base.carrying.encode()
    return GridMap(frozenset(cells), things, held, _pose(base))


def _pose(base: Any) -> Pose:
    return int(base.agent_pos[0]), int(base.agent_pos[1]), int(base.agent_dir)


class Scene(NamedTuple):
    """Where the object, the hand and the goal are."""

    parts: np.ndarray  # Rows are the points of the objects.
    hands: np.ndarray  # Rows are the points that may be the hand.
    goal: np.ndarray | None

    @property
    def points(self) -> np.ndarray:
        return np.vstack([self.parts.mean(axis=0), self.hands])


class SceneReader(Protocol):
    """Follows one level. `has_legs` says whether the object is a walker."""

    has_legs: bool

    def now(self) -> Scene | None:
        """The scene after the latest step, or None if the search should not go on from there."""


_WELD, _BODY, _FREE = 1, 1, 0  # MuJoCo's codes for a kind of constraint, of object and of joint.
_UPRIGHT = 0.5  # The cosine of the most that a walker may tilt.


class JointScene:
    """Reads a scene off MuJoCo's joints: no motor drives an object, and a mocap moves the hand."""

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


def fall_detector(data: Any) -> Callable[[], bool] | None:
    """If MuJoCo has a free body with motors, a function that says whether that has fallen."""
    model = data.model
    walkers = np.intersect1d(model.jnt_bodyid[model.jnt_type == _FREE], _driven(model))
    first = data.xmat[walkers, 6:]

    def has_fallen() -> bool:
        return bool(((data.xmat[walkers, 6:] * first).sum(axis=1) < _UPRIGHT).any())

    return has_fallen if len(walkers) else None


def _driven(model: Any) -> np.ndarray:
    """The roots of the bodies that have motors."""
    by_joint = model.actuator_trntype <= 1
    return model.body_rootid[model.jnt_bodyid[model.actuator_trnid[by_joint, 0]]]


_KEYS = ("achieved_goal", "desired_goal")
_MOST_HANDS = 32


class Goal(NamedTuple):
    """The numbers in a goal dict."""

    achieved: np.ndarray
    desired: np.ndarray
    rest: np.ndarray  # The entry "observation".

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.desired - self.achieved))


class GoalListener:
    """Steps an env, and keeps what the innermost layer with a goal dict has shown.

    Attributes:
        latest: None if the env has no such dict, or if its two goals cannot be compared.
    """

    def __init__(self, env: gym.Env, stepper: Any) -> None:
        self._stepper = stepper
        self._layer = next((x for x in reversed(layers(env)) if _has_goals(x)), None)
        self.latest: Goal | None = None

    @property
    def has_goals(self) -> bool:
        return self._layer is not None

    def step(self, action: Any) -> Any:
        """Step the env, and note the goal dict of that step."""
        if self._layer is None:
            return self._stepper.step(action)
        with Tap(self._layer, lambda result: _goal_in(result[0])) as tap:
            result = self._stepper.step(action)
        self.latest = tap.results[-1] if tap.results else None
        return result


class GoalScene:
    """Reads a scene off the goal dict. Each goal-sized piece of "observation" may be the hand.

    A walker that has fallen over has no scene, since it gets no farther, however near it is.
    """

    def __init__(self, listener: GoalListener, has_fallen: Callable[[], bool] | None) -> None:
        self._listener, self._has_fallen = listener, has_fallen
        self.has_legs = has_fallen is not None

    def now(self) -> Scene | None:
        if (goal := self._listener.latest) is None or (self._has_fallen and self._has_fallen()):
            return None
        size = len(goal.achieved)
        hands = np.nan_to_num(goal.rest[: size * min(len(goal.rest) // size, _MOST_HANDS)])
        return Scene(goal.achieved[None], hands.reshape(-1, size), goal.desired)


def _has_goals(layer: gym.Env) -> bool:
    space = getattr(layer, "observation_space", None)
    return isinstance(space, gym.spaces.Dict) and all(key in space.spaces for key in _KEYS)


def _goal_in(observation: Any) -> Goal | None:
    if not isinstance(observation, Mapping):
        return None
    goal = Goal(*(numbers_in(observation.get(key, ())) for key in (*_KEYS, "observation")))
    is_comparable = goal.achieved.shape == goal.desired.shape and goal.achieved.size
    return goal if is_comparable and np.isfinite(goal.distance) else None
