"""What our envs share: render modes, the window, and for most of them a tabular model."""

import functools
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gym_resetting import _checks
from gym_resetting.envs.grid import FREE, GOAL, START
from gym_resetting.envs.model import TabularModel, ToyTextP
from gym_resetting.interop import callers


class GoalEnv(gym.Env):
    """An env that ends only at a goal or a trap, and starts at `options["state"]` when asked.

    It has no time limit, so SB3's `evaluate_policy` would never return on a policy that is stuck.
    There an episode is truncated at `evaluation_horizon`, unless a `TimeLimit` is around the env.
    """

    evaluation_horizon: ClassVar[int]  # The paper's.
    _steps_left = 0  # To that horizon. It is 0 outside an evaluation.

    def __init__(self, render_mode: str | None) -> None:
        if render_mode is not None:
            _checks.choice("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self._window: tuple[Any, Any] | None = None

    def checked_state(self, state: Any) -> Any:
        """`state` in the env's own terms, or an error if the env cannot start there."""
        raise NotImplementedError

    def observe(self) -> Any:
        """The observation of the present state."""
        raise NotImplementedError

    def at_goal(self) -> bool:
        raise NotImplementedError

    def _start_episode(self, seed: int | None) -> None:
        gym.Env.reset(self, seed=seed)
        self._limit_evaluation()
        callers.call_in_parent(callers.relay_evaluations)

    def _limit_evaluation(self) -> None:
        if (is_evaluated := callers.is_sb3_evaluating()) or self._steps_left:
            self._steps_left = self.evaluation_horizon * is_evaluated

    def _is_at_horizon(self) -> bool:
        """Count a step of an evaluation, and say whether to truncate it."""
        self._steps_left -= 1
        if self._steps_left or not callers.is_sb3_evaluating():
            return False
        return not any(isinstance(x, gym.wrappers.TimeLimit) for x in callers.owners_of("step"))

    def _show(self) -> Any:
        if self.render_mode == "human":
            self.render()
        return self.observe()

    def _frame(self) -> np.ndarray:
        raise NotImplementedError

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn("render() needs a mode: pass render_mode='rgb_array' to gym.make")
            return None
        if self.render_mode == "rgb_array":
            return self._frame()
        pygame = _checks.optional_module("pygame", "render")
        frame = self._frame().swapaxes(0, 1)
        if self._window is None:
            pygame.display.init()
            pygame.display.set_caption(type(self).__name__)
            self._window = (pygame.display.set_mode(frame.shape[:2]), pygame.time.Clock())
        screen, clock = self._window
        screen.blit(pygame.surfarray.make_surface(frame), (0, 0))
        pygame.event.pump()
        pygame.display.flip()
        clock.tick(self.metadata["render_fps"])
        return None

    def close(self) -> None:
        if self._window is not None:
            _checks.optional_module("pygame", "render").display.quit()
            self._window = None

    def __getstate__(self) -> dict[str, Any]:
        # A window cannot be copied, and P is large and is rebuilt on demand.
        return {key: value for key, value in vars(self).items() if key != "P"} | {"_window": None}


class TabularEnv(GoalEnv):
    """Steps through a model, as toy text does. `learners/q_training.py` makes the same draws."""

    evaluation_horizon = 5000

    def __init__(self, model: TabularModel, render_mode: str | None) -> None:
        super().__init__(render_mode)
        self.model, self.s = model, model.start_states.item(0)
        self.action_space = spaces.Discrete(model.n_actions)
        self.observation_space: spaces.Space = spaces.Discrete(model.n_states)

    @functools.cached_property
    def P(self) -> ToyTextP:
        return self.model.to_toy_text()

    @property
    def initial_state_distrib(self) -> np.ndarray:
        return self.model.start.copy()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        chosen = self.checked_state(options["state"]) if options and "state" in options else None
        self._start_episode(seed)
        starts = self.model.start_states
        drawn = int(self.np_random.random() * len(starts)) if len(starts) > 1 else 0
        self.s = starts.item(drawn) if chosen is None else chosen
        return self._show(), self._info()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        _, n_actions, n_outcomes = (model := self.model).successor.shape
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
            raise ValueError(f"state {index} is a goal, cliff, wall or trap; choose a free one")
        return index

    def at_goal(self) -> bool:
        return self.model.kinds.item(self.s) == GOAL

    def observe(self) -> Any:
        return self.s
