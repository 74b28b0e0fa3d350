"""GridWorld and WindyCliff: two sets of arguments for one grid env."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium import spaces

from gym_resetting import _checks
from gym_resetting.envs.base import TabularEnv
from gym_resetting.envs.drawing import draw_grid, grid_as_text
from gym_resetting.envs.grid import CLIFF, FREE, GOAL, START, WALL, Grid
from gym_resetting.envs.layout import read_layout
from gym_resetting.envs.model import check_size

Cell = tuple[int, int]
_SIZE = 120


class GridEnv(TabularEnv):
    """A grid, with the conventions of CliffWalking."""

    metadata = {"render_modes": ["human", "rgb_array", "ansi"], "render_fps": 30}  # noqa: RUF012

    def __init__(self, grid: Grid, observation: str, render_mode: str | None) -> None:
        kind = _checks.choice("observation", observation, ("index", "coordinates"))
        super().__init__(grid.model(), render_mode)
        self.grid, self.shape = grid, (grid.height, grid.width)
        self._gives_coordinates = kind == "coordinates"
        if self._gives_coordinates:
            self.observation_space = spaces.Box(0, 1, (2,), np.float32)

    def checked_state(self, state: Any) -> int:
        """The index of a cell that the agent can stand on, given as an index or (row, column)."""
        if np.ndim(state):
            state = np.ravel_multi_index(_cell("state", state, *self.shape), self.shape)
        return super().checked_state(state)

    def observe(self) -> Any:
        if not self._gives_coordinates:
            return self.s
        (row, column), (height, width) = divmod(self.s, self.shape[1]), self.shape
        return np.array([row / (height - 1 or 1), column / (width - 1 or 1)], np.float32)

    def render(self) -> Any:
        return grid_as_text(self.grid, self.s) if self.render_mode == "ansi" else super().render()

    def _frame(self) -> np.ndarray:
        return draw_grid(self.grid, self.s)


class GridWorldEnv(GridEnv):
    """A lattice with goals: by default the paper's open square.

    Actions: 0 up, 1 right, 2 down, 3 left. A move off the grid or into a wall stays put.
    Observation: `row * width + column`, or `(row, column)` scaled to [0, 1].
    Reward: 1 at a goal, which ends the episode; otherwise 0. A trap ends it unpaid.
    Arguments: `size` is a side or `(rows, columns)`. `start`, `goal` and `walls` are each a
    `(row, column)` pair or a list of them. By default the start and goal lie 10 cells before and
    after the centre on both axes. `layout` replaces those four by a map, as one text or a list of
    rows: `S` start, `G` goal, `#` wall, `X` trap and `.` free. Several starts are drawn from
    uniformly. `periodic` joins opposite edges. With the chance `slip`, a uniformly drawn action
    replaces the chosen one.
    """

    def __init__(
        self,
        size: int | Cell = _SIZE,
        start: Cell | Iterable[Cell] | None = None,
        goal: Cell | Iterable[Cell] | None = None,
        walls: Iterable[Cell] = (),
        observation: str = "index",
        render_mode: str | None = None,
        layout: str | Iterable[str] | None = None,
        periodic: bool = False,
        slip: float = 0.0,
    ) -> None:
        if np.ndim(periodic) or periodic not in (True, False):
            raise ValueError(f"periodic must be True or False, got {periodic!r}")
        slip, walls = _checks.probability("slip", slip), _listed(walls)
        if layout is None:
            cells = _placed(size, start, goal, walls)
        elif start is None and goal is None and not walls and np.array_equal(size, _SIZE):
            cells = read_layout(layout)
        else:
            raise ValueError("layout sets size, start, goal and walls itself; pass none of those")
        check_size("the grid", cells.size, 4, 4 if slip else 1)
        super().__init__(Grid(cells, bool(periodic), slip), observation, render_mode)
        is_square = layout is None and len(set(cells.shape)) == 1 and not (periodic or slip)
        self.is_papers = is_square and np.isin(cells, (START, GOAL)).sum() == 2


class WindyCliffEnv(GridEnv):
    """CliffWalking made large, with gusts that blow the agent towards the cliff.

    Actions: 0 up, 1 right, 2 down, 3 left. After the move, a gust may push the agent down.
    Observation: `row * width + column`, or `(row, column)` scaled to [0, 1].
    Reward: `goal_reward` at the goal, which ends the episode; `cliff_reward` for a fall, which
    leads to the start and is no reset; otherwise `step_reward`.
    Arguments: the start and goal lie on the bottom row, by default 10 columns either side of its
    middle. Every other cell of that row is cliff.
    """

    def __init__(
        self,
        width: int = 300,
        height: int = 150,
        start_column: int | None = None,
        goal_column: int | None = None,
        wind_probability: float = 0.005,
        wind_strength: int = 3,
        goal_reward: float = 10.0,
        cliff_reward: float = -100.0,
        step_reward: float = 0.0,
        observation: str = "index",
        render_mode: str | None = None,
    ) -> None:
        width, height = _checks.integer("width", width, 2), _checks.integer("height", height, 2)
        if width < 21 and (start_column is None or goal_column is None):
            raise ValueError(
                f"width={width} puts the default start or goal off the grid; use a width of at "
                "least 21, or pass both start_column and goal_column"
            )
        start = width // 2 - 10 if start_column is None else start_column
        goal = width // 2 + 10 if goal_column is None else goal_column
        start = _checks.integer("start_column", start, 0, width - 1)
        goal = _checks.integer("goal_column", goal, 0, width - 1)
        if start == goal:
            raise ValueError(f"start_column and goal_column are both {start}; move one of them")
        cells = _free_cells(height, width)
        cells[-1] = CLIFF
        cells[-1, [start, goal]] = START, GOAL
        grid = Grid(
            cells,
            wind_probability=_checks.probability("wind_probability", wind_probability),
            wind_strength=_checks.integer("wind_strength", wind_strength, 0),
            goal_reward=_checks.real("goal_reward", goal_reward),
            cliff_reward=_checks.real("cliff_reward", cliff_reward),
            step_reward=_checks.real("step_reward", step_reward),
        )
        super().__init__(grid, observation, render_mode)


def _free_cells(height: int, width: int) -> np.ndarray:
    check_size(f"a size of {height:,} by {width:,}", height * width, 4)
    return np.full((height, width), FREE, np.uint8)


def _placed(size: Any, start: Any, goal: Any, walls: list[Any]) -> np.ndarray:
    """GridWorld's cells, from its arguments."""
    sides = [_checks.integer("size", side) for side in (size if np.ndim(size) else [size, size])]
    if len(sides) != 2:
        raise ValueError(f"size must be a whole number or (rows, columns), got {size!r}")
    height, width = sides
    if min(height, width) < 21 and (start is None or goal is None):
        raise ValueError(
            f"size={size} puts the default start or goal off the grid; use a size of at least 21, "
            "or pass both start and goal"
        )
    cells = _free_cells(height, width)
    for wall in walls:
        cells[_cell("each of walls", wall, height, width)] = WALL
    for name, given, kind, shift in (("start", start, START, -10), ("goal", goal, GOAL, 10)):
        given = (height // 2 + shift, width // 2 + shift) if given is None else given
        for cell in (_cell(name, each, height, width) for each in _listed(given) or [given]):
            if cells[cell] == WALL:
                raise ValueError(f"walls cover the {name} {cell}; leave it free")
            if cells[cell] == START != kind:
                raise ValueError(f"start and goal are both {cell}; move one of them")
            cells[cell] = kind
    return cells


def _listed(cells: Any) -> list[Any]:
    """One cell may be given without a list around it."""
    items = list(cells) if np.iterable(cells) and not isinstance(cells, str) else [cells]
    return [tuple(items)] if len(items) > 1 and not any(map(np.iterable, items)) else items


def _cell(name: str, cell: Any, height: int, width: int) -> Cell:
    try:
        row, column = cell
        row = _checks.integer(name, row, 0, height - 1)
        return row, _checks.integer(name, column, 0, width - 1)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a (row, column) pair on the grid, from (0, 0) to "
            f"({height - 1}, {width - 1}); got {cell!r}"
        ) from None
