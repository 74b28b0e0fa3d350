"""The rules of a grid, written once and turned into a tabular model."""

from dataclasses import dataclass

import numpy as np

from gym_resetting.envs.model import TabularModel

FREE, WALL, CLIFF, START, GOAL, TRAP = range(6)  # The kinds of cell.
# By action and outcome, the move that is made. The first is the chosen one.
_SLIPS = (np.arange(4)[:, None] + np.arange(4)) % 4


@dataclass(frozen=True, eq=False)
class Grid:
    """`cells` holds the kind of each cell, by row and column. Wind does not go with slipping."""

    cells: np.ndarray
    periodic: bool = False
    slip: float = 0.0
    wind_probability: float = 0.0
    wind_strength: int = 0
    goal_reward: float = 1.0
    cliff_reward: float = 0.0
    step_reward: float = 0.0

    @property
    def height(self) -> int:
        return self.cells.shape[0]

    @property
    def width(self) -> int:
        return self.cells.shape[1]

    def model(self) -> TabularModel:
        """Move and clip, then wind and clip, then judge the cell."""
        kinds, landed, chances = self.cells.ravel(), self._moves()[..., None], [1.0]
        starts = np.flatnonzero(kinds == START)
        if windy := self.wind_probability > 0 and self.wind_strength > 0:
            rows = np.minimum(np.arange(self.height) + self.wind_strength, self.height - 1)
            landed = np.dstack([landed, self._states()[rows].take(landed)])
            chances = [1 - self.wind_probability, self.wind_probability]
        elif self.slip:
            landed = landed[..., 0].take(_SLIPS, axis=1)
            chances = [1 - 0.75 * self.slip, *[self.slip / 4] * 3]

        met, probability = kinds.take(landed), np.broadcast_to(chances, landed.shape)
        fell, arrived = met == CLIFF, met == GOAL
        if windy:  # Where the gust changes nothing there is a single outcome.
            same = (landed[..., 0] == landed[..., 1]) | (fell[..., 0] & fell[..., 1])
            probability = np.array([chances, (1.0, 0.0)]).take(same.view(np.uint8), axis=0)
        reward = np.full(landed.shape, self.step_reward)
        reward[arrived], reward[fell], landed[fell] = self.goal_reward, self.cliff_reward, starts[0]
        is_open = len(starts) == 1 and not (self.periodic or WALL in kinds or TRAP in kinds)
        return TabularModel(
            probability=probability,
            successor=landed,
            reward=reward,
            terminated=arrived | (met == TRAP),
            goal=arrived,
            start=(kinds == START) / len(starts),
            kinds=kinds,
            open_width=self.width if is_open else None,
        )

    def _states(self) -> np.ndarray:
        return np.arange(self.cells.size, dtype=np.int32).reshape(self.cells.shape)

    def _moves(self) -> np.ndarray:
        """Where up, right, down and left lead from each state. Nothing leaves a trap."""
        around = np.pad(self._states(), 1, "wrap" if self.periodic else "edge")
        sides = around[:-2, 1:-1], around[1:-1, 2:], around[2:, 1:-1], around[1:-1, :-2]
        moves, kinds = np.dstack(sides).reshape(-1, 4), self.cells.reshape(-1, 1)
        stays = (kinds.take(moves) == WALL) | (kinds == TRAP)
        return np.where(stays, self._states().reshape(-1, 1), moves)
