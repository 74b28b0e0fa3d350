import numpy as np
import pytest
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.vec_env import VecNormalize

from gym_resetting import sweep
from gym_resetting.sb3.evaluation import Evaluator
from gym_resetting.sweeps.plan import plan_sweep
from tests.helpers import Counter, same_numbers


@pytest.mark.parametrize(
    ("agent", "hyperparameters"),
    [
        ("dqn", {"net_arch": [8], "buffer_size": 300}),
        ("qrdqn", {"net_arch": [8], "buffer_size": 300}),
        ("ppo", {"n_steps": 32, "batch_size": 32, "n_epochs": 1}),
        (lambda env, seed: A2C("MlpPolicy", env, seed=seed), {}),
    ],
)
def test_deep_agents(agent, hyperparameters, tmp_path):
    options = {"steps": 150, "eval_every": 50, "rollouts": 1, "target_return": 5, "workers": 1}
    options |= {"agent": agent, "progress": False, **hyperparameters}
    result = sweep(lambda: Counter(goal=5), ["sharp:4"], 1, tmp_path, **options)
    assert result.curves("none").episodes.tolist() == [[10, 20, 30]]
    assert result.curves("sharp:4").episodes.tolist() == [[0, 0, 0]]
    assert result.curves("sharp:4").test_steps.tolist() == [[5, 5, 5]]
    assert (tmp_path / "summary.csv").exists()


def test_mountaincar_takes_the_fast_path_unless_it_cannot_or_is_told_not_to():
    def engine(**options):
        return plan_sweep("MountainCarExtended-v0", agent="dqn", **options).job.engine

    assert engine() == engine(learning_rate=0.01, net_arch=[64, 64]) == "compiled"
    assert engine(engine="sb3") == engine(tau=0.5) == engine(net_arch=[64]) == "sb3"
    assert engine(env_kwargs={"max_episode_steps": 500}) == "sb3"
    penalty = plan_sweep(
        "MountainCarExtended-v0", agent="dqn", env_kwargs={"reward": "step_penalty"}
    )
    assert penalty.job.hyperparameters["learning_rate"] == 0.004


def test_an_sb3_replicate_ignores_the_workers():
    options = {"steps": 400, "eval_every": 200, "rollouts": 2, "net_arch": [8], "progress": False}
    here, there = (sweep("CartPole-v1", [], 2, agent="dqn", workers=n, **options) for n in (1, 2))
    assert same_numbers(here, there)
    assert not np.array_equal(*here.curves("none").test_return)


def small_ppo(env, seed):
    return PPO("MlpPolicy", env, n_steps=32, batch_size=32, n_epochs=1, seed=seed)


@pytest.mark.parametrize(
    ("agent", "changes", "is_shared"),
    [
        (small_ppo, {}, True),
        (small_ppo, {"rollouts": 9}, False),
        (small_ppo, {"env": "CartPole-v1"}, False),
        (small_ppo, {"success": "reward>-2"}, False),
        (lambda env, seed: small_ppo(VecNormalize(env), seed), {}, False),
        (lambda env, _: DQN("MlpPolicy", env, buffer_size=99), {}, False),
    ],
)
def test_only_a_hopeless_policy_shares_an_evaluation(agent, changes, is_shared, monkeypatch):
    evaluate, steps = Evaluator.evaluate, []

    def noting(self, model, *arguments):
        steps.append(model.num_timesteps)
        return evaluate(self, model, *arguments)

    monkeypatch.setattr(Evaluator, "evaluate", noting)
    options = {"env": "MountainCar-v0", "steps": 80, "eval_every": 10, "horizon": 9} | changes
    result = sweep(protocols=[], seeds=1, agent=agent, workers=1, progress=False, **options)
    assert steps == ([10, 40, 70] if is_shared else [*range(10, 81, 10)])
    assert np.isfinite(result.curves("none").test_return).all()


def ignores_timeouts(env, seed):
    settings = {"handle_timeout_termination": False}
    return DQN("MlpPolicy", env, buffer_size=9, replay_buffer_kwargs=settings)


@pytest.mark.parametrize(
    ("env", "options", "message"),
    [
        ("Pendulum-v1", {"agent": "dqn"}, "does not accept"),
        ("CartPole-v1", {"agent": "ppo", "n_step": 8}, "Did you mean 'n_steps'"),
        (
            "CartPole-v1",
            {"agent": lambda env, seed: A2C("MlpPolicy", "CartPole-v1")},
            "it is given",
        ),
        ("CartPole-v1", {"agent": ignores_timeouts}, "handle_timeout_termination"),
    ],
)
def test_mistakes_are_refused(env, options, message):
    with pytest.raises(ValueError, match=message):
        sweep(env, **options)
