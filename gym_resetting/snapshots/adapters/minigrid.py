"""MiniGrid and BabyAI."""

from typing import Any, ClassVar

from gym_resetting.backtrack.views import GridMap, Pose, Situation
from gym_resetting.snapshots.adapter import Adapter


class MiniGrid(Adapter):
    """A gridworld that counts its own steps, and pays only when its mission is done."""

    modules, packages = ("minigrid.minigrid_env",), ("minigrid",)
    # These are made with a level, and never change.
    parts: ClassVar = {("minigrid", name): () for name in ("Wall", "Room", "MultiRoom")}
    bookkeeping, clock = ("cur_pos", "init_pos"), "step_count"
    is_gridworld = True

    def situation(self, base: Any) -> Situation:
        held, faced = base.carrying, base.grid.get(*base.front_pos)
        return Situation(_pose(base), (held and held.encode(), faced and faced.encode()))

    def grid_map(self, base: Any) -> GridMap:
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
