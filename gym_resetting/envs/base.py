"""What our envs share: render modes, the window, and the mark that they are ours."""

from typing import Any, ClassVar

import gymnasium as gym
import numpy as np

from gym_resetting import _checks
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

    @property
    def has_traps(self) -> bool:
        return False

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
