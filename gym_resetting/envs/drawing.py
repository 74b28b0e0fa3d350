"""Frames of the three envs, drawn with NumPy alone."""

import numpy as np

from gym_resetting.envs.grid import Grid

_FLOOR, _WALL, _CLIFF, _START, _GOAL, _AGENT = range(6)
_LETTERS = np.array(list("o#CSTx"))
_COLOURS = np.array(
    [(245, 245, 245), (70, 70, 70), (213, 94, 0), (86, 180, 233), (0, 158, 115), (0, 0, 0)],
    dtype=np.uint8,
)
_GROUND = (205, 205, 205)
_FRAME_WIDTH, _FRAME_HEIGHT = 600, 400


def _cell_kinds(grid: Grid, agent: int) -> np.ndarray:
    kinds = np.select([grid.wall_mask(), grid.cliff_mask()], [_WALL, _CLIFF], _FLOOR)
    kinds[[grid.index(grid.start), grid.index(grid.goal)]] = _START, _GOAL
    kinds[agent] = _AGENT
    return kinds.reshape(grid.height, grid.width)


def grid_as_text(grid: Grid, agent: int) -> str:
    return "".join(" ".join(row) + "\n" for row in _LETTERS[_cell_kinds(grid, agent)])


def draw_grid(grid: Grid, agent: int) -> np.ndarray:
    scale = 2 * max(1, _FRAME_WIDTH // 2 // max(grid.height, grid.width))  # Even, for video.
    frame = _COLOURS[_cell_kinds(grid, agent)].repeat(scale, axis=0).repeat(scale, axis=1)
    if scale >= 10:
        frame[::scale] = frame[:, ::scale] = _GROUND
    else:  # One cell would be too small to see.
        marks = ((grid.start, _START), (grid.goal, _GOAL), (divmod(agent, grid.width), _AGENT))
        for (row, column), kind in marks:
            _draw_disc(frame, (row + 0.5) * scale, (column + 0.5) * scale, 5, kind)
    return frame


def draw_mountain_car(position: float, left: float, right: float, goal: float) -> np.ndarray:
    def pixel(x: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        row = _FRAME_HEIGHT * (0.55 - 0.35 * np.sin(3 * x))
        return np.asarray(row), np.asarray((x - left) / (right - left) * _FRAME_WIDTH)

    frame = np.tile(_COLOURS[_FLOOR], (_FRAME_HEIGHT, _FRAME_WIDTH, 1))
    surface, _ = pixel(np.linspace(left, right, _FRAME_WIDTH))
    frame[np.arange(_FRAME_HEIGHT)[:, None] > surface] = _GROUND
    row, column = map(int, pixel(goal))
    frame[row - 45 : row, column - 1 : column + 1] = _COLOURS[_WALL]
    frame[row - 45 : row - 30, column + 1 : column + 20] = _COLOURS[_GOAL]
    row, column = map(int, pixel(position))
    _draw_disc(frame, row - 10, column, 11, _AGENT)
    return frame


def _draw_disc(frame: np.ndarray, row: float, column: float, radius: int, kind: int) -> None:
    rows, columns = np.ogrid[: frame.shape[0], : frame.shape[1]]
    frame[(rows - row) ** 2 + (columns - column) ** 2 <= radius**2] = _COLOURS[kind]
