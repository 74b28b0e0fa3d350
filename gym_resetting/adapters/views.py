"""The forms in which adapters show a state to a search: a map of a gridworld, or a scene."""

from collections.abc import Container, Hashable
from typing import NamedTuple, Protocol, Self

import numpy as np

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
