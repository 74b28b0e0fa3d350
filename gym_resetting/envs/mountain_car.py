"""MountainCar with a movable left boundary, a fixed start and a choice of reward."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from gym_resetting import _checks
from gym_resetting.envs.base import GoalEnv
from gym_resetting.envs.drawing import draw_mountain_car

START = (-0.5, 0.0)
GOAL_POSITION, MAX_POSITION, MAX_SPEED = 0.5, 0.6, 0.07
UNSCALED = (0.0, 1.0, 1.0)
_FORCE, _GRAVITY = 0.001, 0.0025
_STEP_AND_GOAL_REWARDS = {"sparse": (0.0, 1.0), "step_penalty": (-1.0, 0.0)}


def drive(
    position: float, velocity: float, action: int, min_position: float
) -> tuple[float, float, bool]:
    """One step of the dynamics of Gymnasium's MountainCar. The DQN engine compiles this too."""
    velocity += (action - 1) * _FORCE - _GRAVITY * math.cos(3 * position)
    velocity = min(max(velocity, -MAX_SPEED), MAX_SPEED)
    position = min(max(position + velocity, min_position), MAX_POSITION)
    if position == min_position and velocity < 0:
        velocity = 0.0
    return position, velocity, position >= GOAL_POSITION and velocity >= 0


def seen(position: float, velocity: float, view: tuple[float, float, float]) -> tuple[float, float]:
    """The observation. `view` holds the track's centre and the two scales."""
    return (position - view[0]) * view[1], velocity * view[2]


class MountainCarExtendedEnv(GoalEnv):
    """An underpowered car that can get stuck behind the crest on its left.

    Actions: 0 push left, 1 coast, 2 push right.
    Observation: `(position, velocity)`, which starts at `(-0.5, 0)`.
    Reward: "sparse" is 1 at the goal and otherwise 0; "step_penalty" is 0 at the goal and
    otherwise -1. The goal, at position 0.5, ends the episode.
    Arguments: `min_position=-1.2` gives the track of Gymnasium's MountainCar.
    `observation="scaled"` maps both numbers to [-1, 1].
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 30}  # noqa: RUF012
    evaluation_horizon = 10_000

    def __init__(
        self,
        min_position: float = -1.7,
        reward: str = "sparse",
        render_mode: str | None = None,
        observation: str = "raw",
    ) -> None:
        super().__init__(render_mode)
        self.min_position = _checks.real("min_position", min_position, -1000, START[0])
        self.reward_scheme = _checks.choice("reward", reward, _STEP_AND_GOAL_REWARDS)
        self.step_reward, self.goal_reward = _STEP_AND_GOAL_REWARDS[reward]
        self.state = START
        self.action_space = spaces.Discrete(3)
        self.observation_space = self._states = spaces.Box(
            np.array([self.min_position, -MAX_SPEED], np.float32),
            np.array([MAX_POSITION, MAX_SPEED], np.float32),
        )
        self.view = UNSCALED
        if _checks.choice("observation", observation, ("raw", "scaled")) == "scaled":
            low = self.min_position
            self.view = ((low + MAX_POSITION) / 2, 2 / (MAX_POSITION - low), 1 / MAX_SPEED)
            self.observation_space = spaces.Box(-1, 1, (2,), np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        state = self.checked_state((options or {}).get("state", START))
        self._start_episode(seed)
        self.state = state
        return self._show(), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        action = _checks.action_index(action, 3)
        position, velocity, arrived = drive(*self.state, action, self.min_position)
        self.state = (position, velocity)
        reward = self.goal_reward if arrived else self.step_reward
        return self._show(), reward, arrived, self._steps_left > 0 and self._is_at_horizon(), {}

    def checked_state(self, state: Any) -> tuple[float, float]:
        try:
            valid = np.asarray(state, dtype=np.float32) in self._states
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise ValueError(
                f"state must be (position, velocity), with position in [{self.min_position}, "
                f"{MAX_POSITION}] and speed at most {MAX_SPEED}; got {state!r}"
            )
        return float(state[0]), float(state[1])

    def at_goal(self) -> bool:
        return self.state[0] >= GOAL_POSITION

    def observe(self) -> np.ndarray:
        return np.array(seen(*self.state, self.view), dtype=np.float32)

    def _frame(self) -> np.ndarray:
        return draw_mountain_car(self.state[0], self.min_position, MAX_POSITION, GOAL_POSITION)
