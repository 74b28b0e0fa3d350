"""Q-learning on WindyCliff with resetting, and a picture of how far the values have spread."""

import gymnasium as gym

from gym_resetting import QLearner, StochasticResetWrapper, solve
from gym_resetting.plots import plot_value_front


def main(steps=600_000):
    env = StochasticResetWrapper(gym.make("WindyCliff-v0"), rate=0.001)
    agent = QLearner(env, learning_rate=0.5, gamma=0.99, epsilon=0.5, seed=0).learn(steps)
    print(f"{agent.tally.resets} resets and {agent.tally.goals} goals in {steps} steps")
    print(f"greedy: {agent.evaluate(16).test_steps} steps; optimal: {solve(env).path_length}")
    plot_value_front(agent.q_table, env).figure.savefig("windycliff_front.png")
    return agent


if __name__ == "__main__":
    main()
