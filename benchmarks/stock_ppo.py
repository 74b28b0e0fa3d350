"""The manual's learner, stock PPO on eight copies, with every simulator step counted."""

import time
import warnings

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from gym_resetting.adapters.minigrid import MINIGRID_PPO

COPIES = 8


class Checkpoints(BaseCallback):
    """Calls `look(self)` every so many simulator steps, and stops the run if that returns true.

    Attributes:
        seconds: The CPU time of training, without that of `look`.
        longest_call: The most steps that the wrapper has taken for one call, after the first.
    """

    def __init__(self, every, look):
        super().__init__()
        self.every, self.look, self.due = every, look, every
        self.search_steps = self.longest_call = self.seconds = 0
        self.since = time.process_time()

    @property
    def steps(self):
        return self.num_timesteps + self.search_steps

    def _on_step(self):
        own = [info.get("search_steps", 0) for info in self.locals["infos"]]
        self.search_steps += sum(own)
        self.longest_call = max(self.longest_call, max(own) * (self.n_calls > 1))
        if self.steps < self.due:
            return True
        self.seconds += time.process_time() - self.since
        stops, self.due = self.look(self), self.due + self.every
        self.since = time.process_time()
        return not stops


def train(make, seed, is_normalised, every, look):
    warnings.simplefilter("ignore")
    copies = DummyVecEnv([make] * COPIES)
    copies = VecNormalize(copies) if is_normalised else copies
    model = PPO("MlpPolicy", copies, n_steps=128, seed=seed, device="cpu", **MINIGRID_PPO)
    model.learn(10**9, Checkpoints(every, look))


def tested(model, envs, first_seed):
    """The return of the sampled policy in one episode of each env, and whether that was a win."""
    scaling = model.get_vec_normalize_env()
    running = {env: env.reset(seed=first_seed + at)[0] for at, env in enumerate(envs)}
    returns, wins = dict.fromkeys(envs, 0.0), dict.fromkeys(envs, False)
    while running:
        seen = np.array([*running.values()])
        actions = model.predict(scaling.normalize_obs(seen) if scaling else seen)[0]
        for env, action in zip([*running], actions, strict=True):
            action = action if action.shape else action.item()
            running[env], reward, terminated, truncated, info = env.step(action)
            returns[env] += float(reward)
            wins[env] |= bool(
                info.get("is_success", info.get("success", terminated and reward > 0))
            )
            if terminated or truncated:
                del running[env]
    return [*returns.values()], [*wins.values()]
