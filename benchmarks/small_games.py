"""Envs of the kinds that people write for themselves: planning and steering tasks."""

import gymnasium as gym
import numpy as np


class JobShop(gym.Env):
    """Each of 20 jobs goes to one of 4 machines. The end pays minus the makespan, over a bound."""

    JOBS, MACHINES = 20, 4
    action_space = gym.spaces.Discrete(MACHINES)
    observation_space = gym.spaces.Box(-30, 30, (2 * MACHINES + 1,), np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.durations = self.np_random.uniform(0.1, 1, (self.JOBS, self.MACHINES))
        self.loads, self.job = np.zeros(self.MACHINES), 0
        return self._observation(), {}

    def step(self, action):
        self.loads[action] += self.durations[self.job, action]
        self.job += 1
        if self.job < self.JOBS:
            return self._observation(), 0.0, False, False, {}
        bound = self.durations.min(axis=1).sum() / self.MACHINES
        return self._observation(), float(-self.loads.max() / bound), True, False, {}

    def _observation(self):
        durations = self.durations[self.job] if self.job < self.JOBS else np.zeros(self.MACHINES)
        parts = self.loads - self.loads.mean(), durations, [self.job / self.JOBS]
        return np.concatenate(parts, dtype=np.float32)


class BinPacking(gym.Env):
    """20 items, which can fill 5 bins to nine tenths, come one by one. Only packing all pays."""

    BINS, ITEMS, SEEN_AHEAD = 5, 20, 3
    action_space = gym.spaces.Discrete(BINS)
    observation_space = gym.spaces.Box(-2, 2, (3 * BINS + SEEN_AHEAD + 1,), np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        sizes = 0.9 * self.np_random.dirichlet([3] * (self.ITEMS // self.BINS), self.BINS)
        self.sizes = np.append(self.np_random.permutation(sizes.ravel()), [0] * self.SEEN_AHEAD)
        self.room, self.packed = np.ones(self.BINS), 0
        return self._observation(), {}

    def step(self, action):
        if self.sizes[self.packed] > self.room[action]:
            return self._observation(), 0.0, True, False, {}
        self.room[action] -= self.sizes[self.packed]
        self.packed += 1
        is_done = self.packed == self.ITEMS
        return self._observation(), float(is_done), is_done, False, {}

    def _observation(self):
        coming = self.sizes[self.packed : self.packed + self.SEEN_AHEAD]
        left = self.room - coming[0]
        parts = self.room, left, left >= 0, coming, [self.packed / self.ITEMS]
        return np.concatenate(parts, dtype=np.float32)


class Maze(gym.Env):
    """A ball is pushed through a maze. The only reward is at the far end."""

    ROWS = (
        "#########",
        "#S..#...#",
        "###.#.#.#",
        "#...#.#.#",
        "#.###.#.#",
        "#.....#G#",
        "#########",
    )
    observation_space = gym.spaces.Box(-np.inf, np.inf, (4,))
    action_space = gym.spaces.Box(-1, 1, (2,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.y = (1.5 + self.np_random.uniform(-0.2, 0.2, 2)).tolist()
        self.vx = self.vy = 0.0
        return self._observation(), {}

    def step(self, action):
        self.vx = 0.8 * self.vx + 0.04 * float(action[0])
        self.vy = 0.8 * self.vy + 0.04 * float(action[1])
        if self._at(self.x + self.vx, self.y) == "#":
            self.vx = 0.0
        self.x += self.vx
        if self._at(self.x, self.y + self.vy) == "#":
            self.vy = 0.0
        self.y += self.vy
        won = self._at(self.x, self.y) == "G"
        return self._observation(), float(won), won, False, {"is_success": won}

    def _at(self, x, y):
        return self.ROWS[int(y)][int(x)]

    def _observation(self):
        return np.array([self.x, self.y, self.vx, self.vy], np.float32)


class Carry(gym.Env):
    """A hand must grip a thing and carry it to a goal. All three lie somewhere new each time."""

    SPEED, REACH = 0.06, 0.08
    observation_space = gym.spaces.Box(-2, 2, (6,))
    action_space = gym.spaces.Box(-1, 1, (3,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.hand, self.thing, self.goal = self.np_random.uniform(-1, 1, (3, 2))
        return self._observation(), {}

    def step(self, action):
        is_held = action[2] > 0 and np.abs(self.thing - self.hand).max() < self.REACH
        self.hand = np.clip(self.hand + self.SPEED * action[:2], -1, 1)
        self.thing = self.hand.copy() if is_held else self.thing
        won = bool(is_held and np.abs(self.goal - self.thing).max() < self.REACH)
        return self._observation(), float(won), won, False, {"is_success": won}

    def _observation(self):
        return np.concatenate([self.hand, self.thing, self.goal], dtype=np.float32)

    @classmethod
    def script(cls, observation):
        hand, thing, goal = observation.reshape(3, 2)
        aim = goal if np.abs(thing - hand).max() < cls.REACH else thing
        return np.array([*np.clip((aim - hand) / cls.SPEED, -1, 1), 1], np.float32)
