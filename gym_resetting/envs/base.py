"""What the three envs share: render modes, the window, and the mark that they are ours."""

from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting import _checks


class GoalEnv(gym.Env):
    """An env that ends only at its goal, and starts at `options["state"]` when asked."""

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
