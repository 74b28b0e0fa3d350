"""Stock PPO with resetting, on a sparse-reward env from MiniGrid (`pip install minigrid`)."""

import gymnasium as gym
from minigrid.wrappers import ImgObsWrapper
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

from gym_resetting import StochasticResetWrapper
from gym_resetting.sb3 import GreedyEvalCallback


def make_env():
    return gym.wrappers.FlattenObservation(ImgObsWrapper(gym.make("MiniGrid-Empty-8x8-v0")))


def main(steps=40_960):
    venv = make_vec_env(lambda: StochasticResetWrapper(make_env(), rate=0.01), n_envs=4, seed=0)
    model = PPO("MlpPolicy", venv, n_steps=128, seed=0)
    tests = GreedyEvalCallback(make_env(), eval_every=512, horizon=256)
    model.learn(steps, tests)
    print("last test:", tests.history[-1])
    return model


if __name__ == "__main__":
    main()
