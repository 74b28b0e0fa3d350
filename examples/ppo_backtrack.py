"""Stock PPO solves a task on which it otherwise never sees a reward (`pip install minigrid`)."""

import gymnasium as gym
from minigrid.wrappers import ImgObsWrapper, OneHotPartialObsWrapper
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from gym_resetting import BacktrackWrapper


def make_env():
    env = ImgObsWrapper(OneHotPartialObsWrapper(gym.make("MiniGrid-MultiRoom-N4-S5-v1")))
    return gym.wrappers.FlattenObservation(env)


def main(steps=100_000):
    envs = make_vec_env(lambda: BacktrackWrapper(make_env()), 8, seed=0)
    settings = {"n_steps": 128, "batch_size": 256, "n_epochs": 4, "learning_rate": 1e-3}
    model = PPO("MlpPolicy", envs, ent_coef=0.01, seed=0, **settings).learn(steps)
    tests = make_vec_env(make_env, seed=1000)  # Without the wrapper, and on other levels.
    returns, _ = evaluate_policy(model, tests, 20, deterministic=False, return_episode_rewards=True)
    print(f"{sum(total > 0 for total in returns)} of 20 test episodes reached the goal")
    return model


if __name__ == "__main__":
    main()
