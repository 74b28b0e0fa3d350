"""Nothing resets under SB3's own evaluation, and it returns on our envs."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import ARS, QRDQN
from sb3_contrib.common.maskable import evaluation as maskable
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

from gym_resetting import ResetWrapper, SharpResetWrapper, advise
from gym_resetting.sb3 import GreedyEvalCallback, ResetAwareDQN, ResetLogCallback
from tests.helpers import Corridor, Lock, backtracking, drive, run, small_grid


class Always:
    def __init__(self, action):
        self.action = action

    def predict(self, observations, **_):
        return np.full(len(observations), self.action), None


def in_a_subprocess(makers):
    return SubprocVecEnv(makers, start_method="fork")


def episodes(action, venv, count, evaluate=evaluate_policy, **options):
    return evaluate(Always(action), venv, count, return_episode_rewards=True, warn=False, **options)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("kind", [DummyVecEnv, in_a_subprocess])
@pytest.mark.parametrize("mode", ["truncate", "teleport"])
@pytest.mark.parametrize("protocol", [0.5, "sharp:2", "luby:1"])
def test_an_evaluation_gets_the_true_score_and_training_resets_again(protocol, mode, kind):
    venv = kind([lambda: ResetWrapper(Corridor(9), protocol, mode)] * 2)
    for _ in range(2):
        assert episodes(1, venv, 4) == ([1] * 4, [9] * 4)
        assert any(venv.step([1, 1])[3][0]["was_reset"] for _ in range(40))
    assert episodes(1, venv, 2, maskable.evaluate_policy, use_masking=False) == ([1] * 2, [9] * 2)
    venv.close()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("kind", [DummyVecEnv, in_a_subprocess])
def test_backtrack_stands_aside_even_on_the_training_env(kind):
    venv = kind([lambda: Monitor(backtracking(Lock(16)))])
    assert episodes(1, venv, 20) == ([0] * 20, [40] * 20)
    assert not [venv.step([1])[3][0] for _ in range(600)][-1]["from_start"]
    assert episodes(1, venv, 30) == ([0] * 30, [40] * 30)
    assert not [venv.step([1])[3][0] for _ in range(60)][-1]["from_start"]
    venv.close()


@pytest.mark.parametrize(
    ("name", "kind", "limit", "length"),
    [
        ("GridWorld-v0", DummyVecEnv, None, 5000),
        ("GridWorld-v0", in_a_subprocess, None, 5000),
        ("WindyCliff-v0", DummyVecEnv, 5002, 5002),
        ("MountainCarExtended-v0", DummyVecEnv, None, 10_000),
    ],
)
def test_an_episode_with_no_time_limit_ends_at_the_papers_horizon(name, kind, limit, length):
    venv = kind([lambda: gym.make(name, max_episode_steps=limit)])
    assert episodes(0, venv, 2)[1] == [length] * 2
    venv.close()


def test_the_horizon_ends_with_the_evaluation():
    env = small_grid()
    assert episodes(0, env, 1)[1] == [5000]
    assert len(run(env, [0] * 5001)) == 5001


@pytest.mark.parametrize("mode", ["truncate", "teleport"])
def test_eval_callback_gives_no_warning(mode):
    def make():
        return ResetWrapper(gym.make("MountainCar-v0"), 0.05, mode)

    callback = EvalCallback(Monitor(make()), eval_freq=50, n_eval_episodes=1, verbose=0)
    with warnings.catch_warnings(action="error", category=UserWarning):
        ResetAwareDQN("MlpPolicy", make(), seed=0, buffer_size=99).learn(60, callback)
    assert callback.last_mean_reward == -200


@pytest.mark.parametrize("algorithm", [DQN, QRDQN])
def test_sampled_evaluation_leaves_training_alone(algorithm):
    def actions(callback):
        settings = {"seed": 0, "buffer_size": 100, "exploration_fraction": 1.0}
        model = algorithm("MlpPolicy", gym.make("CartPole-v1"), **settings).learn(100, callback)
        return model.replay_buffer.actions.tolist()

    sampled = GreedyEvalCallback("CartPole-v1", 10, horizon=20, test_policy="sampled")
    assert actions(sampled) == actions(None)


def test_the_callbacks_work_with_ars_which_trains_by_evaluating():
    venv = make_vec_env(lambda: SharpResetWrapper(gym.make("MountainCar-v0"), 50))
    log, tests = ResetLogCallback(), GreedyEvalCallback("MountainCar-v0", 200)
    ARS("LinearPolicy", venv, n_delta=1, seed=0).learn(100, [log, tests])
    assert (log.tally.steps, log.tally.resets, len(tests.history)) == (400, 0, 2)


def test_the_line_of_advice_works_with_any_learner():
    import gym_resetting

    namespace = {"env": gym.make("GridWorld-v0"), "gym_resetting": gym_resetting}
    exec(advise("GridWorld-v0").code, namespace)
    assert namespace["env"].mode == "truncate"


@pytest.mark.filterwarnings("error")
def test_an_env_that_the_learner_solves_gets_no_warning():
    assert all(info["from_start"] for *_, info in drive(backtracking(Lock(2)), 3000))


def test_an_evaluation_that_follows_a_truncation_begins_a_whole_episode():
    def just_reset():
        env = ResetWrapper(small_grid(max_episode_steps=10), "sharp:4@3=1")
        start = env.reset(seed=0)[0]
        assert len(run(env, [0] * 9)) == 4
        return env, start

    assert episodes(0, just_reset()[0], 1)[1] == [10]
    env, start = just_reset()
    env.pause_resets()
    assert env.reset()[0] == start and len(run(env, [0] * 99)) == 10
