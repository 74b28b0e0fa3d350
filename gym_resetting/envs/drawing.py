"""Frames of the paper's envs, drawn with NumPy alone."""

import numpy as np

from gym_resetting.envs.grid import FREE, GOAL, START, TRAP, WALL, Grid

_AGENT = TRAP + 1
_LETTERS = np.array(list("o#CSTXx"))
_HEX = "f5f5f5 464646 d55e00 56b4e9 009e73 cc79a7 000000"  # By kind, and then the agent.
_COLOURS = np.frombuffer(bytes.fromhex(_HEX), np.uint8).reshape(-1, 3)
_GROUND = (205, 205, 205)
_FRAME_WIDTH, _FRAME_HEIGHT, _MOST_DISCS = 600, 400, 20


def _cell_kinds(grid: Grid, agent: int) -> np.ndarray:
    kinds = grid.cells.copy()
    kinds.flat[agent] = _AGENT
    return kinds


def grid_as_text(grid: Grid, agent: int) -> str:
    return "".join(" ".join(row) + "\n" for row in _LETTERS[_cell_kinds(grid, agent)])


def draw_grid(grid: Grid, agent: int) -> np.ndarray:
    scale = 2 * max(1, _FRAME_WIDTH // 2 // max(grid.height, grid.width))  # Even, for video.
    frame = _COLOURS[kinds := _cell_kinds(grid, agent)].repeat(scale, axis=0).repeat(scale, axis=1)
    if scale >= 10:
        frame[::scale] = frame[:, ::scale] = _GROUND
    else:  # One cell would be too small to see.
        marks = np.flatnonzero(np.isin(kinds, (START, GOAL))).tolist()
        for state in [*marks, agent] if len(marks) <= _MOST_DISCS else [agent]:
            row, column = divmod(state, grid.width)
            _draw_disc(frame, (row + 0.5) * scale, (column + 0.5) * scale, 5, kinds[row, column])
    return frame


def draw_mountain_car(position: float, left: float, right: float, goal: float) -> np.ndarray:
    def pixel(x: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        row = _FRAME_HEIGHT * (0.55 - 0.35 * np.sin(3 * x))
        return np.asarray(row), np.asarray((x - left) / (right - left) * _FRAME_WIDTH)

    frame = np.tile(_COLOURS[FREE], (_FRAME_HEIGHT, _FRAME_WIDTH, 1))
    surface, _ = pixel(np.linspace(left, right, _FRAME_WIDTH))
    frame[np.arange(_FRAME_HEIGHT)[:, None] > surface] = _GROUND
    row, column = map(int, pixel(goal))
    frame[row - 45 : row, column - 1 : column + 1] = _COLOURS[WALL]
    frame[row - 45 : row - 30, column + 1 : column + 20] = _COLOURS[GOAL]
    row, column = map(int, pixel(position))
    _draw_disc(frame, row - 10, column, 11, _AGENT)
    return frame


def _draw_disc(frame: np.ndarray, row: float, column: float, radius: int, kind: int) -> None:
    rows, columns = np.ogrid[: frame.shape[0], : frame.shape[1]]
    frame[(rows - row) ** 2 + (columns - column) ** 2 <= radius**2] = _COLOURS[kind]
