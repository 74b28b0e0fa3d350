"""The rules of a grid, written once and turned into a tabular model."""

from dataclasses import dataclass

import numpy as np

from gym_resetting.envs.model import TabularModel

Cell = tuple[int, int]
MOVES = np.array([(-1, 0), (0, 1), (1, 0), (0, -1)])  # Up, right, down, left.
MAX_CELLS = 2048 * 2048


@dataclass(frozen=True)
class Grid:
    height: int
    width: int
    start: Cell
    goal: Cell
    walls: tuple[Cell, ...] = ()
    has_cliff: bool = False
    wind_probability: float = 0.0
    wind_strength: int = 0
    goal_reward: float = 1.0
    cliff_reward: float = 0.0
    step_reward: float = 0.0

    def __post_init__(self) -> None:
        if self.height * self.width > MAX_CELLS:
            raise ValueError(
                f"a size of {self.width} by {self.height} is too large for memory: a grid may "
                f"have at most {MAX_CELLS:,} cells"
            )

    def index(self, cell: Cell) -> int:
        return cell[0] * self.width + cell[1]

    def wall_mask(self) -> np.ndarray:
        mask = np.zeros(self.height * self.width, dtype=bool)
        mask[[self.index(cell) for cell in self.walls]] = True
        return mask

    def cliff_mask(self) -> np.ndarray:
        mask = np.zeros(self.height * self.width, dtype=bool)
        mask[-self.width :] = self.has_cliff
        mask[[self.index(self.start), self.index(self.goal)]] = False
        return mask

    def model(self) -> TabularModel:
        """Move and clip, then wind and clip, then judge the cell."""
        cells = np.arange(self.height * self.width, dtype=np.int32)[:, None, None]
        rows, columns = np.divmod(cells, self.width)
        rows = np.clip(rows + MOVES[:, :1], 0, self.height - 1)
        columns = np.clip(columns + MOVES[:, 1:], 0, self.width - 1)
        windy = self.wind_probability > 0 and self.wind_strength > 0
        gusts = [0, self.wind_strength] if windy else [0]
        landed = np.minimum(rows + gusts, self.height - 1) * self.width + columns
        landed = np.where(self.wall_mask()[landed], cells, landed)

        fell = self.cliff_mask()[landed]
        arrived = landed == self.index(self.goal)
        chances = [1 - self.wind_probability, self.wind_probability] if windy else [1.0]
        probability = np.broadcast_to(chances, landed.shape).copy()
        if windy:  # Where the gust changes nothing there is a single outcome.
            same = (landed[..., 0] == landed[..., 1]) | fell.all(axis=2)
            probability[same] = (1.0, 0.0)
        return TabularModel(
            probability=probability,
            successor=np.where(fell, self.index(self.start), landed).astype(np.int32),
            reward=np.select(
                [arrived, fell], [self.goal_reward, self.cliff_reward], self.step_reward
            ),
            terminated=arrived,
            goal=arrived,
            start=(cells.ravel() == self.index(self.start)).astype(float),
            grid_shape=(self.height, self.width),
            has_walls=bool(self.walls),
        )
