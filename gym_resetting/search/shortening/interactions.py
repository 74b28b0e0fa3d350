"""Leaving out the interactions that a way in a gridworld can do without, by its map alone."""

from collections.abc import Container
from typing import NamedTuple

from gym_resetting.adapters.views import Cell, GridMap, Thing

_MOST_LEFT_OUT = 8  # In a row.


class Interaction(NamedTuple):
    """An action on the thing in a cell, and what it was seen to do."""

    cell: Cell
    held: Thing | None
    thing: Thing | None
    action: int | None  # None where facing the cell was enough.
    held_after: Thing | None = None
    thing_after: Thing | None = None


def without_needless(
    grid: GridMap, interactions: list[Interaction], underfoot: Container[Thing]
) -> list[int] | None:
    """Actions that should do the last interaction, if each has the effect that it had before."""
    best, end = _actions(grid, interactions, underfoot), len(interactions) - 1
    while best is not None and end > 0:
        for begin in reversed(range(max(end - _MOST_LEFT_OUT, 0), end)):
            fewer = interactions[:begin] + interactions[end:]
            if (actions := _actions(grid, fewer, underfoot)) and len(actions) < len(best):
                interactions, best, end = fewer, actions, len(fewer)
                break
        end -= 1
    return best


def _actions(
    grid: GridMap, interactions: list[Interaction], underfoot: Container[Thing]
) -> list[int] | None:
    """The walks and actions for these interactions, or None if one cannot be done."""
    stages = []
    for interaction in interactions:
        cell = interaction.cell
        if (
            interaction.thing is not None and grid.things.get(cell) != interaction.thing
        ):  # It was not moved.
            cell = next(
                (at for at, thing in grid.things.items() if thing == interaction.thing), cell
            )
        if grid.things.get(cell) != interaction.thing or grid.held != interaction.held:
            return None
        stages.append((grid, cell, interaction.action))
        grid = grid.with_thing(cell, interaction.thing_after)._replace(held=interaction.held_after)
    actions, pose = list[int](), stages[0][0].pose
    for grid, cell, action in stages:
        if (walk := grid._replace(pose=pose).walks(underfoot, cell).get(cell)) is None:
            return None
        actions += walk.actions if action is None else (*walk.actions, action)
        pose = walk.end
    return actions
