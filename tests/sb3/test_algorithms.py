"""Stable-Baselines3. `Counter` observes its own age, so a true successor is the state plus one."""

import inspect

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeLimit
from sb3_contrib import RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
)

from gym_resetting import ResetWrapper, SharpResetWrapper
from gym_resetting.sb3 import (
    GreedyEvalCallback,
    ResetAwareDQN,
    ResetAwareQRDQN,
    ResetLogCallback,
    VecResetAsTruncation,
)
from tests.helpers import Counter, Fresh, logged_scalars, small_grid

OFF_POLICY = {"seed": 0, "buffer_size": 500, "learning_starts": 50, "batch_size": 8}


def counter(mode="teleport", **kwargs):
    return SharpResetWrapper(Counter(**kwargs), 4, mode=mode)


def sampled(model):
    batch = model.replay_buffer.sample(400)
    states, successors = (
        b.numpy().reshape(400, -1) for b in (batch.observations, batch.next_observations)
    )
    return states, successors, batch


def assert_true_successors(model):
    states, successors, batch = sampled(model)
    assert set(states[:, -1]) == {0, 1, 2, 3}
    np.testing.assert_array_equal(successors[:, -1], states[:, -1] + 1)
    assert not batch.dones.any()


@pytest.mark.parametrize("algorithm", [ResetAwareDQN, ResetAwareQRDQN])
@pytest.mark.parametrize(
    "make",
    [
        counter,
        lambda: counter("truncate"),
        lambda: TimeLimit(counter(), 8),
        lambda: counter(shape=(6, 6, 3), dtype=np.uint8),
        lambda: DummyVecEnv([counter] * 3),
        lambda: VecNormalize(DummyVecEnv([counter] * 2)),
    ],
    ids=["teleport", "truncate", "outer-limit", "images", "three-copies", "normalised"],
)
def test_sampled_transitions_have_true_successors(algorithm, make):
    model = algorithm("MlpPolicy", make(), **OFF_POLICY).learn(120)
    if model.get_vec_normalize_env():  # SB3 stores the terminal observation by undoing the scaling.
        states, successors, _ = sampled(model)
        np.testing.assert_allclose(successors, states + 1, atol=1e-4)
    else:
        assert_true_successors(model)


def test_the_users_vector_env_is_left_as_it_was():
    venv = DummyVecEnv([counter])
    ResetAwareDQN("MlpPolicy", venv, **OFF_POLICY).learn(20)
    venv.reset()
    steps = [venv.step([0]) for _ in range(4)]
    assert [(info["was_reset"], done) for *_, (done,), (info,) in steps][-1] == (True, False)


def test_stock_dqn_fails_that_test():
    with pytest.raises(AssertionError):
        assert_true_successors(DQN("MlpPolicy", counter(), **OFF_POLICY).learn(120))


def test_frame_stacks_do_not_span_a_reset():
    model = ResetAwareDQN("MlpPolicy", VecFrameStack(DummyVecEnv([counter]), 2), **OFF_POLICY)
    states, successors, _ = sampled(model.learn(120))
    expected = {(0, 0, 0, 1), (0, 1, 1, 2), (1, 2, 2, 3), (2, 3, 3, 4)}
    assert set(map(tuple, np.hstack([states, successors]))) == expected


def test_n_step_returns_stop_at_a_reset():
    model = ResetAwareDQN("MlpPolicy", counter(), n_steps=3, gamma=0.5, **OFF_POLICY).learn(120)
    states, successors, batch = sampled(model)
    np.testing.assert_array_equal(successors, np.minimum(states + 3, 4))
    np.testing.assert_allclose(batch.discounts, 0.5 ** (successors - states))
    assert not batch.dones.any()


def test_sac_through_the_vec_wrapper():
    env = counter()
    env.action_space = gym.spaces.Box(-1, 1, (1,))
    venv = VecResetAsTruncation(DummyVecEnv([lambda: env]))
    assert_true_successors(SAC("MlpPolicy", venv, **OFF_POLICY).learn(60))


@pytest.mark.parametrize(
    ("algorithm", "policy"), [(PPO, "MlpPolicy"), (RecurrentPPO, "MlpLstmPolicy")]
)
def test_on_policy_returns_bootstrap_from_the_true_successor(algorithm, policy):
    """A teleport must give the very rollouts of a time limit, which SB3 handles itself."""
    buffers = []
    for venv in (
        VecResetAsTruncation(DummyVecEnv([counter])),
        DummyVecEnv([lambda: TimeLimit(Fresh(Counter()), 4)]),
        DummyVecEnv([counter]),
    ):
        model = algorithm(policy, venv, n_steps=16, batch_size=16, n_epochs=1, seed=0).learn(32)
        buffers.append(np.sort(model.rollout_buffer.returns.ravel()))
        batch = next(model.rollout_buffer.get(16))
        assert set(batch.observations.ravel().tolist()) == {0, 1, 2, 3}
    np.testing.assert_array_equal(buffers[0], buffers[1])
    assert not np.allclose(buffers[0], buffers[2], rtol=0.1)


def test_learns_the_values_of_the_task_without_resets():
    env = SharpResetWrapper(small_grid(size=2, start=(0, 0), goal=(1, 1)), 2)
    settings = {"gamma": 0.5, "learning_rate": 0.01, "target_update_interval": 50, "train_freq": 1}
    model = ResetAwareDQN("MlpPolicy", env, exploration_final_eps=1, seed=0, **settings).learn(900)
    values = model.q_net(model.policy.obs_to_tensor(np.arange(3))[0]).detach().numpy()
    expected = [[0.25, 0.5, 0.5, 0.25], [0.5, 0.5, 1, 0.25], [0.25, 1, 0.5, 0.5]]
    np.testing.assert_allclose(values, expected, atol=0.03)


@pytest.mark.parametrize("algorithm", [ResetAwareDQN, ResetAwareQRDQN])
def test_load_and_set_env_keep_the_behaviour(algorithm, tmp_path):
    algorithm("MlpPolicy", counter(), **OFF_POLICY).learn(60).save(tmp_path / "model")
    loaded = algorithm.load(tmp_path / "model", counter())
    assert_true_successors(loaded.learn(60, reset_num_timesteps=False))
    loaded = algorithm.load(tmp_path / "model")
    loaded.set_env(DummyVecEnv([counter]))
    assert_true_successors(loaded.learn(60))
    assert inspect.signature(algorithm) == inspect.signature(algorithm.__bases__[1])


def doubled():
    return gym.wrappers.TransformObservation(counter(), lambda x: 2 * x + 1, None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: ResetAwareDQN("MlpPolicy", counter(), optimize_memory_usage=True),
            "optimize_memory",
        ),
        (
            lambda: ResetAwareQRDQN(
                "MlpPolicy", counter(), replay_buffer_kwargs={"handle_timeout_termination": False}
            ),
            "handle_timeout_termination",
        ),
        (lambda: VecResetAsTruncation(VecNormalize(DummyVecEnv([counter]))), "must be innermost"),
        (lambda: ResetAwareDQN("MlpPolicy", doubled()), "Put the reset wrapper outside"),
        (lambda: VecResetAsTruncation(counter()), "SB3 VecEnv"),
        (
            lambda: ResetAwareDQN(
                "MlpPolicy", ResetWrapper(small_grid(), "frontier"), **OFF_POLICY
            ).learn(9),
            "needs a learner's values",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_subprocesses():
    good, bad = (SubprocVecEnv([make] * 2, start_method="fork") for make in (counter, doubled))
    assert_true_successors(ResetAwareDQN("MlpPolicy", good, **OFF_POLICY).learn(60))
    with pytest.raises(ValueError, match="Put the reset wrapper outside"):
        ResetAwareDQN("MlpPolicy", bad, **OFF_POLICY).learn(60)
    good.close()
    bad.close()


def limited():
    return SharpResetWrapper(TimeLimit(Counter(), 10), 4)


@pytest.mark.filterwarnings("ignore:VecMonitor is outside")
@pytest.mark.parametrize(
    "make",
    [
        limited,
        lambda: make_vec_env(
            lambda: TimeLimit(Counter(), 10),
            2,
            wrapper_class=SharpResetWrapper,
            wrapper_kwargs={"period": 4},
        ),
        lambda: VecMonitor(DummyVecEnv([limited] * 2)),
        lambda: VecMonitor(VecFrameStack(DummyVecEnv([limited] * 2), 2)),
        lambda: VecMonitor(VecResetAsTruncation(DummyVecEnv([limited] * 2))),
    ],
)
def test_logged_episodes_are_real_episodes(make):
    model = ResetAwareDQN("MlpPolicy", make(), **OFF_POLICY).learn(40)
    assert [(episode["l"], episode["r"]) for episode in model.ep_info_buffer] == [(10, 10)] * 4


@pytest.mark.parametrize("mode", ["teleport", "truncate"])
def test_tensorboard_scalars(tmp_path, mode):
    goals = iter([3, None, 3] * 99)  # A goal after 3 steps; then a reset after 4, and a goal.

    class Varying(Counter):
        def reset(self, **kwargs):
            self.goal = next(goals)
            return super().reset(**kwargs)

    env = SharpResetWrapper(Varying(), 4, mode=mode)
    tests = GreedyEvalCallback(counter(goal=9), eval_every=50, horizon=20)
    model = ResetAwareDQN("MlpPolicy", env, tensorboard_log=str(tmp_path), **OFF_POLICY)
    model.learn(100, [ResetLogCallback(50, "terminated"), tests])
    logged = logged_scalars(tmp_path)
    expected = {
        "resetting/resets": [5, 10],
        "resetting/goals": [10, 20],
        "resetting/episode_length": [5, 5],
        "eval/test_steps": [9, 9],  # So the period of 4 was paused.
    }
    for tag, values in expected.items():
        assert logged[tag] == [*zip([50, 100], values, strict=True)]


def test_evaluation_with_a_horizon_on_a_stacked_and_normalised_env():
    def stacked(**kwargs):
        return VecNormalize(VecFrameStack(DummyVecEnv([lambda: counter(**kwargs)]), 2))

    model = ResetAwareDQN("MlpPolicy", stacked(), **OFF_POLICY)
    tests = [GreedyEvalCallback(stacked(goal=goal), 10, horizon=20) for goal in (9, None)]
    model.learn(12, tests)
    assert [test.history for test in tests] == [[(10, (9, 9, 1))], [(10, (20, 20, 0))]]
    with pytest.raises(ValueError, match="same observation wrappers"):
        model.learn(4, GreedyEvalCallback(counter()))
    with pytest.raises(ValueError, match="is the training env"):
        model.learn(4, GreedyEvalCallback(model.env))
