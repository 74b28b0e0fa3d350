"""SB3's own parts beside ours, and deep learners on other people's envs."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.wrappers import NormalizeObservation, NormalizeReward, TimeLimit
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, PPO, HerReplayBuffer
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor, VecNormalize

from gym_resetting import ResetWrapper, SharpResetWrapper
from gym_resetting.sb3 import (
    GreedyEvalCallback,
    ResetAwareDQN,
    ResetLogCallback,
    VecResetAsTruncation,
)
from tests.helpers import Corridor, Counter, Lock, tiny_sweep

SMALL_PPO = {"n_steps": 16, "batch_size": 16, "n_epochs": 1}
KEYS = ("observation", "achieved_goal", "desired_goal")


class Track(gym.Env):
    """Each step costs 5, which only its info tells."""

    observation_space = gym.spaces.Dict({key: gym.spaces.Box(0, 99, (1,)) for key in KEYS})
    action_space = gym.spaces.Discrete(2)

    def look(self):
        return dict(zip(KEYS, np.float32([[self.x], [self.x], [50]]), strict=True))

    def reset(self, *, seed=None, options=None):
        self.x = 0
        return self.look(), {"cost": 0.0}

    def step(self, action):
        self.x += 1
        return self.look(), -5.0, False, False, {"cost": 5.0, "is_success": False}

    def compute_reward(self, achieved, desired, infos):
        return (achieved == desired)[:, 0] - np.array([info["cost"] for info in infos])


@pytest.mark.parametrize("mode", ["truncate", "teleport"])
def test_her_gets_the_steps_own_info(mode):
    her = {"replay_buffer_class": HerReplayBuffer, "replay_buffer_kwargs": {"copy_info_dict": True}}
    model = ResetAwareDQN(
        "MultiInputPolicy", SharpResetWrapper(Track(), 4, mode=mode), buffer_size=99, **her
    )
    assert np.unique(model.learn(40).replay_buffer.sample(500).rewards).tolist() == [-5, -4]


@pytest.mark.parametrize("mode", ["truncate", "teleport"])
def test_is_success_reaches_a_monitor_but_a_reset_is_not_logged_as_a_failure(mode):
    venv = VecNormalize(
        DummyVecEnv([lambda: SharpResetWrapper(TimeLimit(Track(), 10), 4, mode=mode)])
    )
    model = ResetAwareDQN(
        "MultiInputPolicy", VecMonitor(venv, info_keywords=("is_success",)), buffer_size=99
    )
    assert list(model.learn(20).ep_success_buffer) == [False, False]


def test_eval_callback_keeps_two_normalisers_in_step():
    train = VecNormalize(make_vec_env(lambda: SharpResetWrapper(gym.make("CartPole-v1"), 3)))
    test = VecNormalize(make_vec_env("CartPole-v1"), training=False)
    callback = EvalCallback(test, eval_freq=12, n_eval_episodes=1, verbose=0)
    model = ResetAwareDQN("MlpPolicy", train, buffer_size=99).learn(12, callback)
    np.testing.assert_array_equal(test.obs_rms.mean, train.obs_rms.mean)
    assert model.replay_buffer.timeouts.sum() == 4


@pytest.mark.parametrize("algorithm", [ResetAwareDQN, PPO])
def test_a_schedule_goes_on_after_a_checkpoint(algorithm, tmp_path):
    def make():
        copies = DummyVecEnv([lambda: ResetWrapper(Counter(), "schedule:0=1,8=1,9=0")] * 2)
        return VecResetAsTruncation(copies)

    options = SMALL_PPO if algorithm is PPO else {"buffer_size": 99}
    algorithm("MlpPolicy", make(), seed=0, **options).learn(32).save(tmp_path / "model")
    model, log = algorithm.load(tmp_path / "model", make()), ResetLogCallback()
    model.learn(32, log if algorithm is PPO else None, reset_num_timesteps=False)
    assert [trace.resets for trace in model.env.get_attr("_reset_trace")] == [0, 0]


class Masked(Lock):
    def action_masks(self):
        return np.arange(3) == self.x % 3


@pytest.mark.parametrize("test_env", [Masked, Masked(), DummyVecEnv([Masked])])
def test_action_masks_are_used_in_evaluations(test_env):
    tests = GreedyEvalCallback(test_env, eval_every=16, rollouts=2, horizon=20)
    MaskablePPO("MlpPolicy", Masked(), **SMALL_PPO).learn(16, tests)
    assert tests.history == [(16, (4, 1, 1))]


@pytest.mark.parametrize(
    ("algorithm", "policy"), [(PPO, "MlpPolicy"), (RecurrentPPO, "MlpLstmPolicy")]
)
def test_evaluations_side_by_side_agree_with_one_at_a_time_and_leave_training_alone(
    algorithm, policy
):
    def trained(*tests):
        return algorithm(policy, "CartPole-v1", seed=0, **SMALL_PPO).learn(32, list(tests)).policy

    together, alone = (
        GreedyEvalCallback(env, 32, 4, 30) for env in ("CartPole-v1", gym.make("CartPole-v1"))
    )
    sampled = GreedyEvalCallback("CartPole-v1", 8, 4, 30, test_policy="sampled")
    weights = trained(together, alone, sampled).parameters_to_vector()
    assert together.history == alone.history != sampled.history[-1:]
    np.testing.assert_array_equal(weights, trained().parameters_to_vector())


def test_the_log_tells_a_hole_from_the_goal():
    def make():
        lake = gym.make("FrozenLake-v1", desc=["SH", "HG"], is_slippery=False)
        return gym.wrappers.FlattenObservation(gym.wrappers.TransformReward(lake, lambda r: r + 1))

    log = ResetLogCallback()
    ResetAwareDQN("MlpPolicy", ResetWrapper(make(), "none"), buffer_size=99).learn(60, log)
    assert (log.tally.steps, log.tally.goals) == (60, 0)


def test_a_sweep_evaluates_with_the_trained_statistics_and_true_rewards():
    made = []

    def make():
        made.append(NormalizeReward(NormalizeObservation(gym.make("MountainCar-v0"))))
        return made[-1]

    result = tiny_sweep(make, agent="ppo", horizon=200, **SMALL_PPO)
    assert result.curves("none").test_return.tolist() == [[-200, -200]]
    trained, tested = (env.env.obs_rms for env in made[-2:])
    assert (round(trained.count), round(tested.count)) == (41, 41)


def test_a_sweep_leaves_torchs_stream_alone():
    torch.manual_seed(5)
    before = torch.get_rng_state()
    tiny_sweep("CartPole-v1", agent="dqn")
    assert torch.equal(before, torch.get_rng_state())


def test_a_changed_agent_is_refused(tmp_path):
    settings = {"learning_rate": 0.001}
    globals()["SETTINGS"] = settings

    def agent(venv, seed):
        return A2C("MlpPolicy", venv, seed=seed, **globals()["SETTINGS"])

    for seeds in (1, 2):
        tiny_sweep(Corridor, seeds=seeds, agent=agent, out=tmp_path)
    settings["learning_rate"] = 0.5
    with pytest.raises(ValueError, match=r"A2C\.learning_rate"):
        tiny_sweep(Corridor, agent=agent, out=tmp_path)


def test_steps_are_the_sum_over_copies():
    result = tiny_sweep(lambda: Counter(goal=5), agent="ppo", n_envs=4, **SMALL_PPO)
    assert result.curves("none").episodes.tolist() == [[4, 8]]


@pytest.mark.parametrize(
    ("env", "agent", "rule"),
    [
        ("minigrid:MiniGrid-Empty-5x5-v0", "dqn", "the env's own goal"),
        ("gymnasium_robotics:FetchReach-v4", "sac", "info:is_success"),
        ("Blackjack-v1", "qrdqn", "a guess"),
    ],
)
def test_dict_and_tuple_observations_need_no_wrapper(env, agent, rule):
    if ":" in env:
        pytest.importorskip(env.partition(":")[0])
    assert f"Success: {rule}" in str(tiny_sweep(env, ["sharp:3"], agent=agent, net_arch=[8]))


@pytest.mark.parametrize("agent", ["dqn", "qrdqn", "ppo", "sac"])
def test_backtrack_in_deep_sweeps(agent):
    def car():  # Its cost for moving would give the learner something to learn from.
        return gym.wrappers.ClipReward(gym.make("MountainCarContinuous-v0"), 0, 100)

    env = car if agent == "sac" else lambda: TimeLimit(Lock(16), 40)
    options = {"n_steps": 512, "n_epochs": 1} if agent == "ppo" else {"learning_starts": 10**5}
    steps = 4000 if agent == "sac" else 1000
    result = tiny_sweep(
        env, ["backtrack"], agent=agent, steps=steps, eval_every=500, net_arch=[8], **options
    )
    row = result.summary()[1]
    assert row["search_steps"] > 48
    assert row["resets"] > 0


def test_stock_ppo_in_subprocesses_logs_only_the_tasks_own_episodes():
    class Flagged(Lock):
        def step(self, action):
            *step, _ = super().step(action)
            return *step, {"is_success": step[2]}

    def make():
        return ResetWrapper(TimeLimit(Flagged(25), 40), "backtrack", "truncate")

    venv = make_vec_env(make, 2, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "fork"})
    log = ResetLogCallback()
    model = PPO("MlpPolicy", venv, n_steps=800, batch_size=800, n_epochs=1, seed=0).learn(1600, log)
    assert all(status.practice_success for status in venv.get_attr("status"))
    assert max(map(max, venv.get_attr("episode_returns"))) == 0
    venv.close()
    assert {episode["r"] for episode in model.ep_info_buffer} == set(model.ep_success_buffer) == {0}
    assert (log.tally.goals, log.tally.search_steps > 96) == (0, True)
