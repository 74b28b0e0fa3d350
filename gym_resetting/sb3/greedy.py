"""The greedy actions of SB3's plain MLP policies, without the overhead of `predict`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.preprocessing import is_image_space, preprocess_obs
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecNormalize
from stable_baselines3.dqn.policies import DQNPolicy

_MOST_REMEMBERED = 2**12


def greedy_policy(
    model: BaseAlgorithm, normaliser: VecNormalize | None
) -> Callable[[list[Any]], list[Any]] | None:
    """From observations to actions, until the model trains again; None if it needs `predict`."""
    policy: Any = model.policy
    space, actions = model.observation_space, model.action_space
    if (
        type(policy) not in (ActorCriticPolicy, DQNPolicy)
        or not model.predict.__module__.startswith("stable_baselines3.")
        or policy.features_extractor_class is not FlattenExtractor
        or not all(isinstance(each, (spaces.Box, spaces.Discrete)) for each in (space, actions))
        or is_image_space(space)
        or policy.squash_output
    ):
        return None
    policy.set_training_mode(False)
    if type(policy) is DQNPolicy:
        layers = [*policy.q_net.q_net]
    else:
        layers = [*policy.mlp_extractor.policy_net, policy.action_net]
    known: dict[Any, Any] = {}  # A policy that is stuck sees the same few observations.

    @torch.no_grad()
    def forward(batch: Any) -> list[Any]:
        batch = batch if normaliser is None else normaliser.normalize_obs(batch)
        x: Any = preprocess_obs(torch.as_tensor(batch, device=model.device), space)
        x = x.reshape(len(batch), -1)
        for layer in layers:
            x = layer.forward(x)
        if isinstance(actions, spaces.Box):
            return [*x.cpu().numpy().reshape(-1, *actions.shape).clip(actions.low, actions.high)]
        return x.cpu().numpy().argmax(axis=1).tolist()

    def act(observations: list[Any]) -> list[Any]:
        keys = [np.asarray(each).tobytes() for each in observations]
        try:
            return [known[key] for key in keys]
        except KeyError:
            chosen = forward(np.array(observations))
        if len(known) < _MOST_REMEMBERED and isinstance(actions, spaces.Discrete):
            known.update(zip(keys, chosen, strict=True))
        return chosen

    return act
