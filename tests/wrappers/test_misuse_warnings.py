"""Ordinary slips with Stable-Baselines3 and with loops of one's own."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor

from gym_resetting import ResetWrapper, VectorResetWrapper, advise
from gym_resetting.sb3 import VecResetAsTruncation
from tests.helpers import Lock, backtracking, drive


class Stuck:
    def predict(self, observations, **_):
        return np.ones(len(observations), int), None


def in_a_subprocess(makers):
    return SubprocVecEnv(makers, start_method="fork")


def lock(protocol="backtrack", mode="truncate"):
    return ResetWrapper(gym.wrappers.TimeLimit(Lock(16), 40), protocol, mode)


@pytest.mark.filterwarnings("error")
def test_sb3s_test_gets_the_true_score_even_on_the_training_env():
    venv = make_vec_env(lock, seed=0)
    venv.reset()
    assert not [venv.step([1])[3][0] for _ in range(600)][-1]["from_start"]
    assert evaluate_policy(Stuck(), venv, 30, return_episode_rewards=True) == ([0] * 30, [40] * 30)
    assert not [venv.step([1])[3][0] for _ in range(60)][-1]["from_start"]


@pytest.mark.parametrize(
    ("protocol", "kind"),
    [("sharp:5", DummyVecEnv), ("sharp:5", in_a_subprocess), ("backtrack", in_a_subprocess)],
)
def test_a_test_env_that_does_reset_gets_a_warning(protocol, kind):
    venv = kind([lambda: lock(protocol)])
    with pytest.warns(UserWarning, match=f"test env resets the agent, under {protocol}"):
        evaluate_policy(Stuck(), venv, 20, warn=False)
    venv.close()


def test_a_function_that_sounds_like_a_test_gets_a_warning():
    def evaluate_agent(env):
        for _ in range(20):
            env.reset()
            while not any(env.step(1)[2:4]):
                pass

    with pytest.warns(UserWarning, match=r"evaluate_agent\(\) looks like a test"):
        evaluate_agent(lock())


@pytest.mark.parametrize("protocol", ["sharp:5", "backtrack"])
def test_teleports_under_stock_sb3_get_one_warning(protocol):
    def train(wrap):
        venv = wrap(DummyVecEnv([lambda: lock(protocol, "teleport")]))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            PPO("MlpPolicy", venv, n_steps=640, n_epochs=1, seed=0).learn(640)
        return [str(warning.message) for warning in caught]

    assert ["mode='truncate'" in message for message in train(lambda venv: venv)] == [True]
    assert not train(VecResetAsTruncation)


@pytest.mark.parametrize("key", ["pre_reset_obs", "episode"])
@pytest.mark.parametrize("vector", [False, True])
def test_a_loop_that_never_reads_the_true_successor_gets_a_warning(key, vector):
    env = ResetWrapper(Lock(29), "sharp:50")
    if vector:
        env = VectorResetWrapper(gym.vector.SyncVectorEnv([lambda: Lock(29)]), "sharp:50")
    env.reset(seed=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(6000):
            env.step([1] if vector else 1)[4].get(key)
    assert ["nothing has read" in str(w.message) for w in caught] == [True] * (key == "episode")


def test_the_line_of_advice_works_with_any_learner():
    import gym_resetting

    namespace = {"env": gym.make("GridWorld-v0"), "gym_resetting": gym_resetting}
    exec(advise("GridWorld-v0").code, namespace)
    assert namespace["env"].mode == "truncate"


@pytest.mark.parametrize("kind", [DummyVecEnv, in_a_subprocess])
def test_practice_stays_out_of_vecmonitors_figures(kind):
    venv = VecMonitor(kind([lock]))
    model = PPO("MlpPolicy", venv, n_steps=1024, n_epochs=1, seed=0).learn(1024)
    assert venv.get_attr("status")[0].practice_success is not None
    lengths = [episode["l"] for episode in model.ep_info_buffer]
    assert lengths == [40] * 12  # Until the episode that is cut at step 500.
    venv.close()


@pytest.mark.filterwarnings("error")
def test_an_env_that_the_learner_solves_gets_no_warning():
    assert all(info["from_start"] for *_, info in drive(backtracking(Lock(2)), 3000))
