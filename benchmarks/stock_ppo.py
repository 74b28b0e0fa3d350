"""The manual's learner, stock PPO on eight copies, with every simulator step counted."""

import time
import warnings

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from gym_resetting.sb3 import ImitateRoutesCallback
from gym_resetting.sweeps.defaults import MINIGRID_PPO

COPIES, ROLLOUT = 8, 128


class Run(BaseCallback):
    """One training run, which goes on a piece at a time.

    Attributes:
        reward: All that the env has paid in training.
        seconds: The CPU time of training.
        longest_call: The most steps that the wrapper has taken for one call, after the first.
    """

    def __init__(self, make, seed, is_normalised, imitates=False, algorithm=PPO):
        super().__init__()
        warnings.simplefilter("ignore")
        copies = DummyVecEnv([make] * COPIES)
        copies = VecNormalize(copies) if is_normalised else copies
        self.model = algorithm(
            "MlpPolicy", copies, n_steps=ROLLOUT, seed=seed, device="cpu", **MINIGRID_PPO
        )
        self.others = [ImitateRoutesCallback()] if imitates else []
        self.search_steps = self.longest_call = self.reward = self.seconds = 0

    @property
    def steps(self):
        return self.model.num_timesteps + self.search_steps

    def train_until(self, steps):
        began = time.process_time()
        while self.steps < steps:
            self.model.learn(ROLLOUT * COPIES, [self, *self.others], reset_num_timesteps=False)
        self.seconds += time.process_time() - began

    def _on_step(self):
        own = [info.get("search_steps", 0) for info in self.locals["infos"]]
        self.search_steps += sum(own)
        scaling = self.model.get_vec_normalize_env()
        rewards = scaling.get_original_reward() if scaling else self.locals["rewards"]
        self.reward += float(rewards.sum())
        self.longest_call = max(self.longest_call, max(own) * (self.n_calls > 1))
        return True

    def test(self, envs, first_seed):
        """The sampled policy's return in one episode of each env, and whether that was a win."""
        scaling = self.model.get_vec_normalize_env()
        running = {env: env.reset(seed=first_seed + at)[0] for at, env in enumerate(envs)}
        returns, wins = dict.fromkeys(envs, 0.0), dict.fromkeys(envs, False)
        while running:
            seen = np.array([*running.values()])
            actions = self.model.predict(scaling.normalize_obs(seen) if scaling else seen)[0]
            for env, action in zip([*running], actions, strict=True):
                action = action if action.shape else action.item()
                running[env], reward, terminated, truncated, info = env.step(action)
                returns[env] += float(reward)
                wins[env] |= bool(info.get("is_success", terminated and reward > 0))
                if terminated or truncated:
                    del running[env]
        return [*returns.values()], [*wins.values()]
