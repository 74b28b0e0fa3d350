"""The quick greedy actions are those of `predict`."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import QRDQN, RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from gym_resetting.sb3.greedy import greedy_policy


@pytest.mark.parametrize(
    ("algorithm", "name", "options", "is_normalised"),
    [
        (PPO, "CartPole-v1", {}, False),
        (PPO, "Acrobot-v1", {"policy_kwargs": {"activation_fn": torch.nn.ELU}}, True),
        (PPO, "FrozenLake-v1", {"policy_kwargs": {"net_arch": []}}, False),
        (PPO, "Pendulum-v1", {}, False),
        (PPO, "Pendulum-v1", {"use_sde": True}, True),
        (DQN, "FrozenLake-v1", {"buffer_size": 9}, False),
        (DQN, "Acrobot-v1", {"buffer_size": 9}, True),
    ],
)
def test_they_agree_with_predict(algorithm, name, options, is_normalised):
    venv = make_vec_env(name)
    normaliser = VecNormalize(venv) if is_normalised else None
    model = algorithm("MlpPolicy", normaliser or venv, seed=0, **options)
    model.policy.load_from_vector(10 * model.policy.parameters_to_vector())  # So that some clip.
    venv.observation_space.seed(0)
    observations = [venv.observation_space.sample() for _ in range(64)]
    shown = np.array(observations)
    if normaliser:
        normaliser.obs_rms.update(3 * shown)
        shown = normaliser.normalize_obs(shown)
    expected, act = model.predict(shown, deterministic=True)[0], greedy_policy(model, normaliser)
    assert len(np.unique(expected)) > 1
    for _ in range(2):  # The second time they are remembered.
        np.testing.assert_array_equal(act(observations), expected)


def test_any_other_model_is_left_to_predict():
    class Own(PPO):
        def predict(self, *arguments, **options):
            return 0, None

    env = gym.make("CartPole-v1")
    squashed = {"use_sde": True, "policy_kwargs": {"squash_output": True}}
    models = [
        Own("MlpPolicy", env),
        QRDQN("MlpPolicy", env, buffer_size=9),
        RecurrentPPO("MlpLstmPolicy", env),
        PPO("MlpPolicy", "Pendulum-v1", **squashed),
    ]
    assert not any(greedy_policy(model, None) for model in models)
