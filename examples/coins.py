"""A small platformer that is played for a score. `ppo_coins.py` trains on it.

To watch a good way: gym-resetting search examples/coins.py:make --aim score --video best.gif
"""

import gymnasium as gym
import numpy as np
from PIL import Image, ImageDraw

SCALE = 14  # Pixels for a unit of length.


class Coins(gym.Env):
    """One coin lies behind the start, and one beyond each of five pits. A fall ends the game."""

    PITS, PIT_WIDTH, COINS = (6, 13, 20, 27, 34), 2.4, (-2, 11, 18, 25, 32, 39)
    LEFT, RIGHT, JUMP = 1, 2, 3
    action_space = gym.spaces.Discrete(4)
    observation_space = gym.spaces.Box(-5, 5, (12,), np.float32)
    metadata, render_mode = {"render_modes": ["rgb_array"]}, "rgb_array"

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.height, self.speed, self.climb = self.np_random.random(), 0.0, 0.0, 0.0
        self.taken = [False] * len(self.COINS)
        return self._observation(), {}

    def step(self, action):
        if not self.height and action == self.JUMP:
            self.climb = 0.5
        elif not self.height:
            self.speed = 0.7 * self.speed + {self.LEFT: -0.15, self.RIGHT: 0.15}.get(int(action), 0)
        self.x = min(max(self.x + self.speed, -3.0), 41.0)
        self.height = max(self.height + self.climb, 0.0)
        self.climb = self.climb - 0.125 if self.height else 0.0
        before = sum(self.taken)
        for index, place in enumerate(self.COINS):
            self.taken[index] |= abs(self.x - place) < 0.6 and self.height < 1.5
        return self._observation(), float(sum(self.taken) - before), self._has_fallen(), False, {}

    def render(self):
        picture = Image.new("RGB", (46 * SCALE, 6 * SCALE), "#EAF4FB")
        draw = ImageDraw.Draw(picture)

        def box(left, right, bottom, top):
            return SCALE * (left + 4), SCALE * (4 - top), SCALE * (right + 4), SCALE * (4 - bottom)

        draw.rectangle(box(-4, 42, -2, 0), "#5A5A5A")
        for edge in self.PITS:
            draw.rectangle(box(edge, edge + self.PIT_WIDTH, -2, 0), "#EAF4FB")
        for place, is_taken in zip(self.COINS, self.taken, strict=True):
            if not is_taken:
                draw.ellipse(box(place - 0.45, place + 0.45, 0.4, 1.3), "#E69F00")
        feet = -1.5 if self._has_fallen() else self.height
        draw.rectangle(box(self.x - 0.35, self.x + 0.35, feet, feet + 1.2), "#0072B2")
        return np.asarray(picture)

    def _has_fallen(self):
        return not self.height and any(0 < self.x - edge < self.PIT_WIDTH for edge in self.PITS)

    def _observation(self):
        gaps = (edge - self.x for edge in self.PITS if edge + self.PIT_WIDTH > self.x)
        motion = self.x / 20, self.height, 2 * self.speed, 2 * self.climb
        return np.array([*motion, min([6, *gaps]) / 3, not self.height, *self.taken], np.float32)


def make():
    return gym.wrappers.TimeLimit(Coins(), 160)
