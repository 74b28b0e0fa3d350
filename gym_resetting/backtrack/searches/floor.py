"""A MiniGrid level as a floor plan: where things lie, and the shortest walk to face each.

It knows that actions 0, 1 and 2 turn left, turn right and go forward, and that a wall is no thing.
"""

from collections.abc import Container
from typing import Any, NamedTuple, Self

Cell = tuple[int, int]
Pose = tuple[int, int, int]
Thing = tuple[int, int, int]  # MiniGrid's own code: kind, colour and state.

LEFT, RIGHT, FORWARD = 0, 1, 2
_AHEAD = ((1, 0), (0, 1), (-1, 0), (0, -1))


class Walk(NamedTuple):
    actions: tuple[int, ...]
    end: Pose


class Floor(NamedTuple):
    cells: frozenset[Cell]  # All but the walls.
    things: dict[Cell, Thing]
    held: Thing | None
    pose: Pose

    @classmethod
    def of(cls, env: Any) -> Self:
        cells, things = [], {}
        for index, thing in enumerate(env.grid.grid):
            if thing is None or thing.type != "wall":
                cells.append(cell := (index % env.grid.width, index // env.grid.width))
                if thing is not None:
                    things[cell] = thing.encode()
        return cls(frozenset(cells), things, env.carrying and env.carrying.encode(), pose_of(env))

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


def pose_of(env: Any) -> Pose:
    return int(env.agent_pos[0]), int(env.agent_pos[1]), int(env.agent_dir)
