"""Small envs that pay on the way, each with one trap for a search or a learner."""

import gymnasium as gym
import numpy as np


class Prizes(gym.Env):
    """A corridor whose cells each pay once. It begins at 2, and action 1 goes right."""

    action_space = gym.spaces.Discrete(2)

    def __init__(self, prizes=((0, 1), (8, 1), (14, 1), (20, 1)), exits=(), cost=0.0):
        self.prizes, self.exits, self.cost = dict(prizes), exits, cost
        self.observation_space = gym.spaces.MultiDiscrete([21, 2 ** len(self.prizes)])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.taken = 2, 0
        return np.array([self.x, self.taken]), {}

    def step(self, action):
        self.x, reward = min(max(self.x + 2 * int(action) - 1, 0), 20), -self.cost
        if self.x in self.prizes:
            bit = 2 ** list(self.prizes).index(self.x)
            reward, self.taken = (
                reward + self.prizes[self.x] * (not self.taken & bit),
                self.taken | bit,
            )
        return np.array([self.x, self.taken]), float(reward), self.x in self.exits, False, {}


def prizes(**arguments):
    return gym.wrappers.TimeLimit(Prizes(**arguments), 30)


def two_exits():
    return prizes(prizes=((0, 1), (20, 10)), exits=(0, 20))


def to_the_left(_observation):
    return 0


def left_then_right(observation):
    return observation[1] & 1


class Casino(gym.Env):
    """Action 0 pays a tenth. Action 1 is a bet that pays nothing on average."""

    action_space, observation_space = gym.spaces.Discrete(2), gym.spaces.Discrete(21)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.round = 0
        return 0, {}

    def step(self, action):
        self.round += 1
        reward = (9.0 if self.np_random.random() < 0.1 else -1.0) if action else 0.1
        return self.round, reward, self.round == 20, False, {}


class Slippery(gym.ActionWrapper):
    def action(self, action):
        return 1 - action if self.np_random.random() < 0.1 else action


class Field(gym.Env):
    """A point must reach a far corner. `pays(distance to it, distance moved towards it)`."""

    def __init__(self, pays=lambda *_: 0.0, axes=6):
        self.action_space = gym.spaces.Box(-1, 1, (axes,))
        self.observation_space = gym.spaces.Box(-1, 1, (axes,))
        self.pays = pays

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.point = self.np_random.uniform(-0.1, 0.1, self.action_space.shape)
        return self.point.astype(np.float32), {}

    def step(self, action):
        before, self.point = distance(self.point), np.clip(self.point + 0.05 * action, -1, 1)
        now = distance(self.point)
        won = bool(now < 0.2)
        reward = float(self.pays(now, before - now))
        return self.point.astype(np.float32), reward, won, False, {"is_success": won}


def distance(point):
    return float(np.linalg.norm(point - 0.7))


class Room(gym.Env):
    """The same in a cube of cells, from its middle."""

    action_space = gym.spaces.Discrete(6)

    def __init__(self, pays=lambda *_: 0.0, size=15):
        self.pays, self.size = pays, size
        self.observation_space = gym.spaces.MultiDiscrete([size] * 3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.point = np.full(3, self.size // 2)
        self.goal = 1 + (self.size - 3) * self.np_random.integers(2, size=3)
        return self.point.copy(), {}

    def step(self, action):
        before = abs(self.point - self.goal).sum()
        self.point = self.point.copy()
        self.point[action // 2] = np.clip(
            self.point[action // 2] + 2 * (action % 2) - 1, 0, self.size - 1
        )
        now = abs(self.point - self.goal).sum()
        won = bool(now == 0)
        return (
            self.point.copy(),
            float(self.pays(now, before - now)),
            won,
            False,
            {"is_success": won},
        )


def return_of(env, route):
    """Of a route's replay, which must not go past the episode's end."""
    env.reset(seed=route.seed, options=route.options)
    steps = [env.step(action) for action in route.actions]
    assert not any(step[2] or step[3] for step in steps[:-1])
    return sum(step[1] for step in steps)
