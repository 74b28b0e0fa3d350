"""The compiled DQN against torch and `ResetAwareDQN`."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.type_aliases import ReplayBufferSamples

from gym_resetting import RestartDistribution, SharpResetWrapper
from gym_resetting.envs.mountain_car import START, drive
from gym_resetting.learners import dqn_engine
from gym_resetting.learners.curves import Schedule
from gym_resetting.learners.dqn_engine import set_target
from gym_resetting.learners.dqn_network import forget, greedy_action
from gym_resetting.learners.dqn_settings import DQNSettings
from gym_resetting.sb3 import ResetAwareDQN
from tests.learners.engine_tables import compiled

CAR = "MountainCarExtended-v0"
SMALL = DQNSettings(net_arch=(16, 16), batch_size=16, learning_starts=100)


def torch_layout(weights):
    first, middle = weights.first, weights.middle
    return [first[:2].T, first[2], middle.T, weights.middle_bias, weights.last, weights.last_bias]


def twin_of(learner, settings, **env_kwargs):
    arguments = settings._asdict()
    policy = {"net_arch": list(arguments.pop("net_arch"))}
    model = ResetAwareDQN(
        "MlpPolicy",
        SharpResetWrapper(gym.make(CAR, **env_kwargs), 150),
        policy_kwargs=policy,
        seed=0,
        **arguments,
    )
    model.set_logger(Logger(None, []))
    for network in (model.q_net, model.q_net_target):
        for parameter, ours in zip(
            network.parameters(), torch_layout(learner.online.weights), strict=True
        ):
            parameter.data = torch.tensor(ours.copy())
    return model


@pytest.mark.parametrize(
    "settings",
    [
        DQNSettings(),
        DQNSettings(learning_rate=4e-3, max_grad_norm=0.05, net_arch=(37, 50), batch_size=33),
    ],
    ids=["paper", "clipped-odd-widths"],
)
def test_takes_the_same_gradient_steps_as_reset_aware_dqn(settings):
    rng, learner = np.random.default_rng(0), dqn_engine.new_learner(settings, seed=1)
    learner.online.weights.first[1] *= 10  # As after training, when velocity matters.
    model, replay, size = twin_of(learner, settings), learner.replay, settings.buffer_size
    for states in (replay.observation, replay.successor):
        states[:] = rng.uniform([-1.7, -0.07], [0.6, 0.07], (size, 2))
    replay.action[:], replay.terminated[:] = rng.integers(3, size=size), rng.random(size) < 0.2
    replay.reward[:] = rng.normal(0, 1.5, size)  # On both sides of the Huber loss's knee.
    dqn_engine.update_target_network(learner, size)
    before = [array.copy() for array in torch_layout(learner.online.weights)]

    for _ in range(5):
        rows = rng.integers(size, size=settings.batch_size)
        samples = ReplayBufferSamples(
            torch.tensor(replay.observation[rows]),
            torch.tensor(replay.action[rows, None]),
            torch.tensor(replay.successor[rows]),
            torch.tensor(replay.terminated[rows, None]).float(),
            torch.tensor(replay.reward[rows, None]),
        )
        model.replay_buffer.sample = lambda *_, samples=samples, **__: samples
        model.train(1, settings.batch_size)
        dqn_engine.gradient_step(learner, rows)

    ours = torch_layout(learner.online.weights)
    for parameter, start, end in zip(model.q_net.parameters(), before, ours, strict=True):
        expected = parameter.detach().numpy() - start
        assert np.linalg.norm(end - start - expected) < 1e-3 * np.linalg.norm(expected)
    # Adam hides a gradient's scale, so compare its running mean too.
    means = [model.policy.optimizer.state[p]["exp_avg"] for p in model.q_net.parameters()]
    ours = np.sort(learner.adam.mean)
    np.testing.assert_allclose(ours, np.sort(torch.cat([m.ravel() for m in means])), atol=1e-6)


@pytest.mark.parametrize("observation", ["raw", "scaled"])
def test_stays_in_lockstep_with_sb3_through_a_training_run(observation):
    """SB3 trains on its own data. The engine starts from its weights and is fed its batches."""
    settings = DQNSettings(net_arch=(64, 64), buffer_size=2000, target_update_interval=200)
    learner = dqn_engine.new_learner(settings, seed=1)
    model = twin_of(learner, settings, observation=observation, reward="step_penalty")
    buffer, replay, before = model.replay_buffer, learner.replay, learner.online.weights.flat.copy()
    take_samples, gaps = buffer._get_samples, []
    dqn_engine.update_target_network(learner, 0)

    def shared(rows, env=None):
        theirs = torch.cat([parameter.detach().ravel() for parameter in model.q_net.parameters()])
        ours = np.concatenate([array.ravel() for array in torch_layout(learner.online.weights)])
        gaps.append(abs(ours - theirs.numpy()).max())
        replay.observation[:], replay.successor[:] = (
            buffer.observations[:, 0],
            buffer.next_observations[:, 0],
        )
        replay.action[:], replay.reward[:] = buffer.actions.ravel(), buffer.rewards.ravel()
        replay.terminated[:] = (buffer.dones * (1 - buffer.timeouts)).ravel()
        for row in rows:
            set_target(learner, row)
        dqn_engine.gradient_step(learner, rows)
        return take_samples(rows, env)

    def update_target(sb3s=model._on_step):
        sb3s()
        if model.num_timesteps % settings.target_update_interval == 0:
            dqn_engine.update_target_network(learner, 0)

    buffer._get_samples, model._on_step = shared, update_target
    model.learn(1600)
    assert len(gaps) >= 300
    assert max(gaps) < 1e-5 < 1e-2 < abs(learner.online.weights.flat - before).max()


def test_values_do_not_drift_over_a_long_run_of_inputs():
    learner = dqn_engine.new_learner(DQNSettings(), seed=2)
    inputs = np.random.default_rng(0).uniform([-1.7, -0.07], [0.6, 0.07], (3000, 2)).astype("f4")
    forget(learner.online)
    ours = []
    for position, velocity in inputs:
        action = greedy_action(learner.online, position, velocity)
        ours.append(learner.online.q.copy())
        assert action == ours[-1].argmax()
    expected = twin_of(learner, DQNSettings()).q_net(torch.tensor(inputs)).detach()
    np.testing.assert_allclose(ours, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("protocol", "restart"),
    [("sharp:7", START), (RestartDistribution("sharp:7", {(-1.0, 0.01): 1}), (-1.0, 0.01))],
)
def test_stores_the_true_successor_at_a_reset(monkeypatch, protocol, restart):
    learner = dqn_engine.new_learner(SMALL, 0)
    monkeypatch.setattr(dqn_engine, "new_learner", lambda *_: learner)
    car = gym.make(CAR).unwrapped
    dqn_engine.run_dqn(car, SMALL, Schedule(700, 100, 1, 10), compiled(protocol), [0])
    replay = learner.replay
    np.testing.assert_allclose(replay.observation[7:700:7], [restart] * 99, rtol=1e-6)
    for row in range(700):
        expected = drive(*replay.observation[row].tolist(), int(replay.action[row]), -1.7)
        np.testing.assert_allclose(replay.successor[row], expected[:2], atol=1e-6)
    assert not replay.terminated.any()


def test_a_replicate_depends_on_its_seed_alone():
    car, schedule = gym.make(CAR, min_position=-1.2).unwrapped, Schedule(2000, 500, 1, 50)
    near_goal = compiled(RestartDistribution("stochastic:0.1", {(0.48, 0.01): 1}))
    together = dqn_engine.run_dqn(car, SMALL, schedule, near_goal, [3, 4])
    alone = dqn_engine.run_dqn(car, SMALL, schedule, near_goal, [4])
    np.testing.assert_array_equal(together.episodes[1], alone.episodes[0])
    assert not np.array_equal(together.episodes[0], together.episodes[1])
