"""A hand-written learner. It needs no change for resets, since it bootstraps at a truncation."""

import gymnasium as gym
import numpy as np

from gym_resetting import StochasticResetWrapper


def main(steps=50_000):
    cliff = {"width": 12, "height": 4, "start_column": 0, "goal_column": 11}
    rules = {"wind_probability": 0, "step_reward": -1, "goal_reward": -1}  # As in CliffWalking.
    env = StochasticResetWrapper(gym.make("WindyCliff-v0", **cliff, **rules), rate=0.02)
    q, rng, resets = np.zeros((48, 4)), np.random.default_rng(0), 0
    state, _ = env.reset(seed=0)
    for _ in range(steps):
        action = int(rng.integers(4) if rng.random() < 0.3 else q[state].argmax())
        observation, reward, terminated, truncated, info = env.step(action)
        target = reward + (0 if terminated else q[observation].max())  # Not `or truncated`.
        q[state, action] += 0.5 * (target - q[state, action])
        resets += info["was_reset"]
        state = env.reset()[0] if terminated or truncated else observation
    print(f"after {resets} resets the start is worth {q[36].max():.3f}; the optimum is -13")
    return q


if __name__ == "__main__":
    main()
