"""The rival of `backtrack`: PPO with an exploration bonus from RLeXplore (`rllte-core`)."""

import types

import gymnasium as gym
import numpy as np
import torch
from rllte.xplore import reward
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.preprocessing import get_flattened_obs_dim, preprocess_obs


class RND(reward.RND):
    def init_normalization(self):
        """Leave out the 20,480 random steps of warm-up. The first rollout sets the scale."""


class E3B(reward.E3B):
    def __init__(self, envs, beta):
        super().__init__(envs, beta=beta)
        if isinstance(envs.action_space, gym.spaces.Box):
            # The library's own loss fails on an action with several parts.
            self.im_loss = lambda guess, action: (guess - action).square().mean(dim=-1)


class AddBonus(BaseCallback):
    """Adds the bonus to the rewards of each rollout, and works out the advantages again."""

    def __init__(self, kind, beta, venv):
        super().__init__()
        flat = gym.spaces.Box(-np.inf, np.inf, (get_flattened_obs_dim(venv.observation_space),))
        envs = types.SimpleNamespace(
            observation_space=flat, action_space=venv.action_space, unwrapped=venv
        )
        self.bonus, self.steps = {"RND": RND, "E3B": E3B}[kind](envs, beta=beta), []

    def _flat(self, observations):
        seen = preprocess_obs(torch.as_tensor(np.array(observations)), self.model.observation_space)
        return seen.reshape(len(observations), -1)

    def _on_step(self):
        step = self.locals
        reached = [
            info["terminal_observation"] if done else new
            for new, done, info in zip(step["new_obs"], step["dones"], step["infos"], strict=True)
        ]
        self.steps.append(
            {
                "observations": self._flat(self.model._last_obs),
                "next_observations": self._flat(reached),
                "actions": torch.tensor(step["clipped_actions"]),
                "rewards": torch.tensor(step["rewards"]),
                # Both kinds treat the two endings alike.
                "terminateds": torch.tensor(step["dones"]),
                "truncateds": torch.tensor(step["dones"]),
            }
        )
        return True

    def _on_rollout_end(self):
        samples = {name: torch.stack([step[name] for step in self.steps]) for name in self.steps[0]}
        self.steps.clear()
        buffer = self.model.rollout_buffer
        buffer.rewards += self.bonus.compute(samples).numpy()
        buffer.compute_returns_and_advantage(self.locals["values"], self.locals["dones"])


class BonusPPO(PPO):
    """Stock PPO that always learns with `AddBonus`, for callers that bring their own callbacks."""

    def __init__(self, policy, env, kind, beta, **settings):
        super().__init__(policy, env, **settings)
        self._add_bonus = AddBonus(kind, beta, env)

    def learn(self, total_timesteps, callback=(), **options):
        return super().learn(total_timesteps, [*callback, self._add_bonus], **options)
