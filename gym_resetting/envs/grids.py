"""GridWorld and WindyCliff: two sets of arguments for one grid env."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium import spaces

from gym_resetting import _checks
from gym_resetting.envs.base import GoalEnv
from gym_resetting.envs.drawing import draw_grid, grid_as_text
from gym_resetting.envs.grid import Cell, Grid
from gym_resetting.envs.model import ToyTextP


class GridEnv(GoalEnv):
    """Steps through a grid's tabular model, with the conventions of CliffWalking."""

    metadata = {"render_modes": ["human", "rgb_array", "ansi"], "render_fps": 30}  # noqa: RUF012
    evaluation_horizon = 5000

    def __init__(self, grid: Grid, observation: str, render_mode: str | None) -> None:
        super().__init__(render_mode)
        self.grid = grid
        self.model = grid.model()
        self.shape = (grid.height, grid.width)
        self.s = grid.index(grid.start)
        kind = _checks.choice("observation", observation, ("index", "coordinates"))
        self._gives_coordinates = kind == "coordinates"
        self.action_space = spaces.Discrete(4)
        self.observation_space = (
            spaces.Box(0, 1, (2,), np.float32)
            if self._gives_coordinates
            else spaces.Discrete(self.model.n_states)
        )

    @functools.cached_property
    def P(self) -> ToyTextP:
        return self.model.to_toy_text()

    @property
    def initial_state_distrib(self) -> np.ndarray:
        return self.model.start.copy()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        state = self.checked_state((options or {}).get("state", self.grid.index(self.grid.start)))
        self._start_episode(seed)
        self.s = state
        return self._show(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        model, action = self.model, _checks.action_index(action, 4)
        windy = model.probability.shape[2] > 1
        gust = windy and self.np_random.random() < model.probability.item(self.s, action, 1)
        outcome = (self.s, action, int(gust))
        self.s = model.successor.item(outcome)
        return (
            self._show(),
            model.reward.item(outcome),
            model.terminated.item(outcome),
            self._steps_left > 0 and self._is_at_horizon(),
            {},
        )

    def checked_state(self, state: Any) -> int:
        """The index of a cell that the agent can stand on, given as an index or (row, column)."""
        grid = self.grid
        if np.ndim(state) == 0:
            index = _checks.integer("state", np.asarray(state).item(), 0, self.model.n_states - 1)
        else:
            index = grid.index(_cell("state", state, grid.height, grid.width))
        cell = divmod(index, grid.width)
        on_cliff = grid.has_cliff and cell[0] == grid.height - 1 and cell != grid.start
        if cell == grid.goal or on_cliff or cell in grid.walls:
            raise ValueError(f"state {state!r} is the goal, a cliff or a wall; choose a free cell")
        return index

    def at_goal(self) -> bool:
        return self.s == self.grid.index(self.grid.goal)

    def observe(self) -> Any:
        if not self._gives_coordinates:
            return self.s
        row, column = divmod(self.s, self.grid.width)
        return np.array([row / (self.shape[0] - 1), column / (self.shape[1] - 1)], np.float32)

    def render(self) -> Any:
        return grid_as_text(self.grid, self.s) if self.render_mode == "ansi" else super().render()

    def _frame(self) -> np.ndarray:
        return draw_grid(self.grid, self.s)


class GridWorldEnv(GridEnv):
    """An open square lattice with one goal.

    Actions: 0 up, 1 right, 2 down, 3 left. A move off the grid or into a wall stays put.
    Observation: `row * size + column`, or `(row, column)` scaled to [0, 1].
    Reward: 1 at the goal, which ends the episode; otherwise 0.
    Arguments: `start`, `goal` and each of `walls` are `(row, column)` pairs. By default the start
    and goal lie 10 cells before and after the centre on both axes.
    """

    def __init__(
        self,
        size: int = 120,
        start: Cell | None = None,
        goal: Cell | None = None,
        walls: Iterable[Cell] = (),
        observation: str = "index",
        render_mode: str | None = None,
    ) -> None:
        size = _checks.integer("size", size, 2)
        if size < 21 and (start is None or goal is None):
            raise ValueError(
                f"size={size} puts the default start or goal off the grid; use a size of at "
                "least 21, or pass both start and goal"
            )
        start = _cell("start", (size // 2 - 10,) * 2 if start is None else start, size, size)
        goal = _cell("goal", (size // 2 + 10,) * 2 if goal is None else goal, size, size)
        walls = tuple(_cell("each of walls", wall, size, size) for wall in walls)
        if start == goal:
            raise ValueError(f"start and goal are both {start}; move one of them")
        if start in walls or goal in walls:
            raise ValueError(f"walls cover the start {start} or the goal {goal}; leave both free")
        super().__init__(Grid(size, size, start, goal, walls), observation, render_mode)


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
        grid = Grid(
            height,
            width,
            start=(height - 1, _checks.integer("start_column", start, 0, width - 1)),
            goal=(height - 1, _checks.integer("goal_column", goal, 0, width - 1)),
            has_cliff=True,
            wind_probability=_checks.probability("wind_probability", wind_probability),
            wind_strength=_checks.integer("wind_strength", wind_strength, 0),
            goal_reward=_checks.real("goal_reward", goal_reward),
            cliff_reward=_checks.real("cliff_reward", cliff_reward),
            step_reward=_checks.real("step_reward", step_reward),
        )
        if grid.start == grid.goal:
            raise ValueError(f"start_column and goal_column are both {start}; move one of them")
        super().__init__(grid, observation, render_mode)


def _cell(name: str, cell: Any, height: int, width: int) -> Cell:
    try:
        row, column = cell
        return _checks.integer(name, row, 0, height - 1), _checks.integer(
            name, column, 0, width - 1
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a (row, column) pair on the grid, from (0, 0) to "
            f"({height - 1}, {width - 1}); got {cell!r}"
        ) from None
