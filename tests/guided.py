"""Tasks that no blind search solves, each with a `hint` that gives the right action."""

import gymnasium as gym
import numpy as np


class Vault(gym.Env):
    """A code of many digits. `slip` says what a wrong one does."""

    def __init__(self, digits=30, keys=10, slip="restart", chance=0.0):
        self.digits, self.slip, self.chance = digits, slip, chance
        self.action_space = gym.spaces.Discrete(keys)
        self.observation_space = gym.spaces.Box(0, 2**31, (2,), np.int64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.code = self.np_random.integers(self.action_space.n, size=self.digits)
        self.at, self.wrong = 0, []
        return self.look(), {}

    def look(self):
        return np.array([self.at, hash(tuple(self.wrong)) % 2**31])

    def hint(self):
        return 0 if self.wrong else int(self.code[self.at])

    def step(self, action):
        if self.chance and self.np_random.random() < self.chance:
            pass
        elif self.wrong and self.slip == "undo" and action == 0:
            self.wrong.pop()
        elif not self.wrong and action == self.code[self.at]:
            self.at += 1
        elif self.slip == "restart":
            self.at = 0
        else:
            self.wrong.append(int(action))
        lost = len(self.wrong) == {"end": 1, "late end": 5}.get(self.slip)
        won = self.at == self.digits
        return self.look(), float(won), won or lost, False, {}


class Tightrope(gym.Env):
    """Each step needs the right lean, in three dimensions."""

    action_space, observation_space = gym.spaces.Box(-1, 1, (3,)), gym.spaces.Box(0, 9, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = 0.0
        return np.float32([self.x]), {}

    def hint(self):
        return np.sin(self.x * np.array([7, 11, 13])).astype(np.float32)

    def step(self, action):
        fell = bool(abs(action - self.hint()).max() > 0.01)
        self.x += 0.1
        won = not fell and self.x > 4
        return np.float32([self.x]), float(won), won or fell, False, {}


class Switches(gym.Env):
    action_space, observation_space = gym.spaces.Discrete(48), gym.spaces.MultiBinary(48)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.on, self.wanted = np.zeros(48, np.int8), self.np_random.integers(2, size=48)
        return self.on.copy(), {}

    def hint(self):
        return int(np.argmax(self.on != self.wanted))

    def step(self, action):
        self.on[action] ^= 1
        won = bool((self.on == self.wanted).all())
        return self.on.copy(), float(won), won, False, {}


def poor_guide(env, is_stubborn, right=0.7):
    """A stubborn one makes the same mistake each time that it sees the same."""
    base, fresh = env.unwrapped, np.random.default_rng(0)

    def guide(observation):
        rng = np.random.default_rng(list(observation.tobytes())) if is_stubborn else fresh
        if rng.random() < right:
            return base.hint()
        if isinstance(base.action_space, gym.spaces.Box):
            return rng.uniform(-1, 1, base.action_space.shape)
        return (base.hint() + rng.integers(1, base.action_space.n)) % base.action_space.n

    return guide
