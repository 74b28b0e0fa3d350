"""The Q-learning loop that the engines are compared with."""

import gymnasium as gym
import numpy as np

PLAIN_STEPS = 100_000


def plain_loop():
    """What a user would write. It runs no test episodes."""
    env, q, rng = gym.make("CliffWalking-v1"), np.zeros((48, 4)), np.random.default_rng(0)
    state, _ = env.reset(seed=0)
    for _ in range(PLAIN_STEPS):
        action = int(rng.integers(4) if rng.random() < 0.5 else q[state].argmax())
        successor, reward, terminated, _, _ = env.step(action)
        future = 0.0 if terminated else q[successor].max()
        q[state, action] += 0.5 * (reward + 0.99 * future - q[state, action])
        state = env.reset()[0] if terminated else successor
