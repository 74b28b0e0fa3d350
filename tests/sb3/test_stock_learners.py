"""With the wrapper's default arguments, SB3's own algorithms learn the task's true values."""

import numpy as np
import pytest
import torch
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_util import make_vec_env

from gym_resetting import ResetWrapper, StochasticResetWrapper
from gym_resetting.sb3 import ResetAwareDQN
from tests.helpers import Counter, Fork

LINEAR = {"gamma": Fork.gamma, "policy_kwargs": {"net_arch": []}, "seed": 0}
STATES = torch.arange(6)


def dqn_values(env):
    settings = {"learning_rate": 0.01, "exploration_final_eps": 1.0, "target_update_interval": 100}
    return DQN("MlpPolicy", env, **LINEAR, **settings).learn(3000).q_net(STATES).detach().numpy()


def ppo_values(make):
    settings = {"learning_rate": 0.01, "n_steps": 32, "batch_size": 256, "ent_coef": 0.02}
    model = PPO("MlpPolicy", make_vec_env(make, 8, seed=0), **LINEAR, **settings).learn(10_000)
    return model.policy.predict_values(STATES).detach().numpy().ravel(), model.predict(
        0, deterministic=True
    )[0]


def test_stock_dqn():
    values = dqn_values(StochasticResetWrapper(Fork(), Fork.rate))
    assert values[0, 0] == pytest.approx(0.5, abs=0.01)
    assert values[:, 1] == pytest.approx(Fork.values, abs=0.01)


def test_stock_ppo():
    values, action = ppo_values(lambda: StochasticResetWrapper(Fork(), Fork.rate))
    assert action == 1 and values == pytest.approx(Fork.values, abs=0.02)


def test_ignored_teleports_fail_the_same_test():
    values = dqn_values(StochasticResetWrapper(Fork(), Fork.rate, "teleport"))
    assert np.argmax(values[0]) == 0


def test_our_dqn_begins_its_own_run():
    env = ResetWrapper(Counter(), "schedule:0=1,9=1,10=0", "teleport")
    for _ in range(2):
        model = ResetAwareDQN("MlpPolicy", env, buffer_size=99, seed=0).learn(20)
        assert model.replay_buffer.timeouts.sum() == 9
