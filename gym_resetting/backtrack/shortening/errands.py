"""Leaving out the errands that a MiniGrid way can do without. It takes no simulator step."""

from collections.abc import Container
from typing import NamedTuple

from gym_resetting.backtrack.searches.floor import Cell, Floor, Thing

_MOST_LEFT_OUT = 8  # In a row.


class Deed(NamedTuple):
    """An action on the thing in a cell, and what it was seen to do."""

    cell: Cell
    held: Thing | None
    thing: Thing | None
    action: int | None  # None where facing the cell was enough.
    held_after: Thing | None = None
    thing_after: Thing | None = None


def without_needless(
    floor: Floor, deeds: list[Deed], underfoot: Container[Thing]
) -> list[int] | None:
    """Actions that should do the last deed, if each deed does as before. Play them to be sure."""
    best, end = _actions(floor, deeds, underfoot), len(deeds) - 1
    while best is not None and end > 0:
        for begin in reversed(range(max(end - _MOST_LEFT_OUT, 0), end)):
            fewer = deeds[:begin] + deeds[end:]
            if (actions := _actions(floor, fewer, underfoot)) and len(actions) < len(best):
                deeds, best, end = fewer, actions, len(fewer)
                break
        end -= 1
    return best


def _actions(floor: Floor, deeds: list[Deed], underfoot: Container[Thing]) -> list[int] | None:
    """None if a deed cannot be done."""
    stages = []
    for deed in deeds:
        cell = deed.cell
        if deed.thing is not None and floor.things.get(cell) != deed.thing:  # It was not moved.
            cell = next((at for at, thing in floor.things.items() if thing == deed.thing), cell)
        if floor.things.get(cell) != deed.thing or floor.held != deed.held:
            return None
        stages.append((floor, cell, deed.action))
        floor = floor.with_thing(cell, deed.thing_after)._replace(held=deed.held_after)
    actions, pose = list[int](), stages[0][0].pose
    for floor, cell, action in stages:
        if (walk := floor._replace(pose=pose).walks(underfoot, cell).get(cell)) is None:
            return None
        actions += walk.actions if action is None else (*walk.actions, action)
        pose = walk.end
    return actions
