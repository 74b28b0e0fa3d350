"""What the grids and the network share: they step through a tabular model."""

import functools
from typing import Any

import numpy as np
from gymnasium import spaces

from gym_resetting import _checks
from gym_resetting.envs.base import GoalEnv
from gym_resetting.envs.grid import FREE, GOAL, START, TRAP
from gym_resetting.envs.model import TabularModel, ToyTextP


class TabularEnv(GoalEnv):
    """An env with the conventions of toy text. `learners/q_training.py` makes the same draws."""

    evaluation_horizon = 5000

    def __init__(self, model: TabularModel, render_mode: str | None) -> None:
        super().__init__(render_mode)
        self.model, self.s = model, model.start_at(0.0)
        self.action_space = spaces.Discrete(model.n_actions)
        self.observation_space: spaces.Space = spaces.Discrete(model.n_states)

    @functools.cached_property
    def P(self) -> ToyTextP:
        return self.model.to_toy_text()

    @property
    def initial_state_distrib(self) -> np.ndarray:
        return self.model.start.copy()

    @property
    def has_traps(self) -> bool:
        return TRAP in self.model.kinds

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        chosen = self.checked_state(options["state"]) if options and "state" in options else None
        self._start_episode(seed)
        draw = self.np_random.random() if len(self.model.start_states) > 1 else 0.0
        self.s = self.model.start_at(draw) if chosen is None else chosen
        return self._show(), self._info()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        model = self.model
        _, n_actions, n_outcomes = model.successor.shape
        action = _checks.action_index(action, n_actions)
        outcome = (self.s, action, self._draw_outcome(action, n_outcomes) if n_outcomes > 1 else 0)
        self.s = model.successor.item(outcome)
        return (
            self._show(),
            model.reward.item(outcome),
            model.terminated.item(outcome),
            self._steps_left > 0 and self._is_at_horizon(),
            self._info(),
        )

    def _draw_outcome(self, action: int, n_outcomes: int) -> int:
        """The first outcome after 0 whose running sum exceeds a draw, or else the nominal one."""
        draw, total = self.np_random.random(), 0.0
        for outcome in range(1, n_outcomes):
            total += self.model.probability.item(self.s, action, outcome)
            if draw < total:
                return outcome
        return 0

    def _info(self) -> dict[str, Any]:
        return {}

    def checked_state(self, state: Any) -> int:
        number = state.item() if isinstance(state, np.ndarray) and state.ndim == 0 else state
        index = _checks.integer("state", number, 0, self.model.n_states - 1)
        if self.model.kinds.item(index) not in (FREE, START):
            raise ValueError(
                f"state {index} is a goal, a cliff, a wall or a dead end; choose a free one"
            )
        return index

    def at_goal(self) -> bool:
        return self.model.kinds.item(self.s) == GOAL

    def observe(self) -> Any:
        return self.s
