"""`ResetAwareDQN` in lockstep with `DQN`: the same seed gives the same run, up to rounding."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import DQN
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import KVWriter, Logger
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecNormalize
from stable_baselines3.dqn.policies import DQNPolicy
from torch import nn

from gym_resetting import SharpResetWrapper, StochasticResetWrapper, sweep
from gym_resetting.sb3 import ResetAwareDQN, ResetAwareQRDQN, ResetLogCallback, mlp
from tests.helpers import Counter, small_cliff

SETTINGS = {
    "seed": 0,
    "buffer_size": 50,
    "learning_starts": 8,
    "batch_size": 16,
    "learning_rate": 1e-3,
    "target_update_interval": 20,
    "policy_kwargs": {"net_arch": [12, 9]},
}
WIDE = {"policy_kwargs": {"net_arch": [192, 200]}, "batch_size": 96}


def pole():
    return gym.make("CartPole-v1", max_episode_steps=12)  # Some episodes end, and some are cut.


class Table(KVWriter):
    def __init__(self):
        self.rows = []

    def write(self, values, excluded, step=0):
        self.rows.append({tag: value for tag, value in values.items() if "time/" not in tag})


def build(algorithm, make=pole, **settings):
    settings = copy.deepcopy({"policy": "MlpPolicy", **SETTINGS, **settings})
    model = algorithm(env=make(), **settings)
    model.set_logger(Logger(None, [Table()]))
    return model


def numbers_in(model):
    """The weights, their gradients, the optimiser's state and the replay buffer."""
    weights, buffer = [*model.policy.parameters()], model.replay_buffer
    state = model.policy.optimizer.state_dict()["state"]
    tensors = weights + [each.grad for each in weights if each.grad is not None]
    tensors += [value for i in sorted(state) for _, value in sorted(state[i].items())]
    stored = [value for value in vars(buffer).values() if isinstance(value, np.ndarray)]
    counts = [buffer.pos, buffer.full, model.num_timesteps, model._n_updates, model._episode_num]
    return [each.detach().numpy() for each in tensors] + stored + [np.array(counts)]


def assert_same(ours, theirs):
    for one, other in zip(numbers_in(ours), numbers_in(theirs), strict=True):
        assert (one.dtype, one.shape) == (other.dtype, other.shape)
        np.testing.assert_allclose(one, other, rtol=0, atol=2e-4 * abs(other).max())


@pytest.fixture
def slow_updates(monkeypatch):
    """The calls that reach SB3's own `train` from our class."""
    calls, train = [], DQN.train

    def counted(model, *arguments, **keywords):
        calls.extend([model._n_updates] * isinstance(model, ResetAwareDQN))
        train(model, *arguments, **keywords)

    monkeypatch.setattr(DQN, "train", counted)
    return calls


def in_lockstep(run, **settings):
    """Do the same with both classes, and compare all that they hold and have logged."""
    ours, theirs = (run(build(algorithm, **settings)) for algorithm in (ResetAwareDQN, DQN))
    assert_same(ours, theirs)
    for row, expected in zip(
        *(m.logger.output_formats[0].rows for m in (ours, theirs)), strict=True
    ):
        assert row == pytest.approx(expected, rel=1e-4)
    return ours


LOCKSTEP = {
    "plain": {},
    "wide": WIDE,
    "wide-and-deep": {**WIDE, "policy_kwargs": {"net_arch": [20, 192, 200]}, "tau": 0.3},
    "linear": {"policy_kwargs": {"net_arch": []}, "batch_size": 3},
    "clipped": {"max_grad_norm": 0.05, "learning_rate": lambda left: 2e-3 * left},
    "adam": {"policy_kwargs": {"optimizer_kwargs": {"betas": (0.5, 0.9), "eps": 1e-3}}},
    "n-step": {"n_steps": 3, "gamma": 0.7},
    "copies": {"make": lambda: make_vec_env(pole, 3), "gradient_steps": -1, "train_freq": 1},
    "episodic": {"train_freq": (1, "episode"), "gradient_steps": 2},
    "normalised": {"make": lambda: VecNormalize(make_vec_env(pole, 2)), "train_freq": 2},
    "one-hot": {"make": lambda: make_vec_env(small_cliff, 2)},
    "images": {"make": lambda: gym.wrappers.TimeLimit(Counter(shape=(5, 6, 3), dtype=np.uint8), 9)},
}


@pytest.mark.parametrize("settings", LOCKSTEP.values(), ids=LOCKSTEP)
def test_a_run_is_that_of_dqn(settings, slow_updates):
    model = in_lockstep(lambda model: model.learn(90, log_interval=1), **settings)
    assert slow_updates == [0] and model._n_updates >= 10  # Torch sets up its optimiser's state.


def test_a_wide_network_leaves_out_arithmetic(monkeypatch):
    """Else the runs above would not have checked those shortcuts."""
    model, sizes, product = build(ResetAwareDQN, **WIDE).learn(20), [], mlp._product
    model.train(3, 96)
    monkeypatch.setattr(
        mlp, "_product", lambda a, b, *out: sizes.append(a.size * len(b.T)) or product(a, b, *out)
    )
    model.train(1, 96)
    assert sum(sizes) < 2.3 * 96 * 192 * 200  # SB3 has four products of that size.


def test_callbacks_see_the_same():
    seen = []

    def watch(local, _):
        gradient = local["self"].q_net.q_net[0].bias.grad
        seen.append((sorted(local), local["new_obs"].tolist(), gradient is None))
        return local["self"].num_timesteps < 42

    in_lockstep(lambda model: model.learn(90, watch))
    assert len(seen) == 84 and seen[:42] == seen[42:]


def layers(model):
    return model.q_net.q_net


def new_head(model):
    layers(model)[-1] = nn.Linear(layers(model)[-1].in_features, 2)
    model.policy.optimizer = torch.optim.Adam(model.q_net.parameters())


def rewind_optimizer(model):
    state = copy.deepcopy(model.policy.optimizer.state_dict())
    state["state"][0]["step"] -= 3
    state["state"][1]["exp_avg"] *= -5
    model.policy.optimizer.load_state_dict(state)


def hook_after_clearing(model):
    layers(model)[0]._forward_hooks = type(layers(model)[0]._forward_hooks)()
    layers(model)[0].register_forward_hook(lambda _, __, output: -output)


# Each edit, and whether the quick path goes on after it.
EDITS = {
    "target-in-place": (lambda m: m.q_net_target.q_net[2].weight.data.mul_(-3), True),
    "buffer-in-place": (lambda m: m.replay_buffer.next_observations.fill(0.5), True),
    "new-memory": (lambda m: m.q_net.load_from_vector(-m.q_net.parameters_to_vector()), True),
    "zero-grad": (lambda m: m.policy.zero_grad(), True),
    "rate": (lambda m: setattr(m, "lr_schedule", lambda _: 1e-4), True),
    "betas": (lambda m: m.policy.optimizer.param_groups[0].update(betas=(0.1, 0.9)), True),
    "optimizer-state": (rewind_optimizer, True),
    "new-head": (new_head, True),
    "frozen": (lambda m: layers(m)[0].requires_grad_(False), False),
    "activation": (lambda m: layers(m).__setitem__(1, nn.Tanh()), False),
    "extra-layer": (lambda m: layers(m).append(nn.Dropout()), False),
    "forward": (lambda m: setattr(layers(m)[1], "forward", torch.abs), False),
    "module-hook": (hook_after_clearing, False),
    "tensor-hook": (lambda m: layers(m)[0].bias.register_hook(torch.neg), False),
    "optimizer-hook": (
        lambda m: m.policy.optimizer.register_step_pre_hook(lambda o, *_: o.zero_grad()),
        False,
    ),
    "decay": (lambda m: m.policy.optimizer.param_groups[0].update(weight_decay=0.5), False),
    "sample": (
        lambda m: setattr(
            m.replay_buffer, "sample", lambda *_, **__: m.replay_buffer._get_samples(np.arange(9))
        ),
        False,
    ),
}


@pytest.mark.parametrize(("edit", "stays_quick"), EDITS.values(), ids=EDITS)
def test_an_edit_in_a_callback_has_its_effect(edit, stays_quick, slow_updates):
    def callback(local, _):
        if local["self"].num_timesteps == 26:
            edit(local["self"])
        return True

    last = in_lockstep(lambda model: model.learn(40, callback), **WIDE)._n_updates - 1
    assert 1 not in slow_updates and (last not in slow_updates) == stays_quick


class OwnPolicy(DQNPolicy):
    pass


class OwnBuffer(ReplayBuffer):
    pass


class Doubled(FlattenExtractor):
    def forward(self, observations):
        return 2 * observations


@pytest.mark.parametrize(
    "settings",
    [
        {"policy": OwnPolicy},
        {"replay_buffer_class": OwnBuffer},
        {"policy_kwargs": {"features_extractor_class": Doubled}},
        {"policy_kwargs": {"optimizer_class": torch.optim.RMSprop}},
        {"policy_kwargs": {"optimizer_kwargs": {"amsgrad": True}}},
    ],
)
def test_anything_else_takes_sb3s_path(settings, slow_updates):
    in_lockstep(lambda model: model.learn(20), **settings)
    assert slow_updates == [0, 1, 2]


def test_a_subclass_keeps_its_overrides():
    class Leftward(ResetAwareDQN):
        def predict(self, observation, *_, **__):
            return np.zeros(1, int), None

    assert not build(Leftward, learning_starts=0).learn(40).replay_buffer.actions.any()


def test_files_pass_both_ways_and_training_goes_on(tmp_path, slow_updates):
    def run(model):
        model.learn(30).save(tmp_path / "model")
        other = (ResetAwareDQN if type(model) is DQN else DQN).load(tmp_path / "model", pole())
        other.set_logger(model.logger)
        assert "_views" not in vars(other) or type(other) is ResetAwareDQN
        other.learn(30).set_parameters(tmp_path / "model")
        other.set_env(pole())
        other.set_random_seed(1)
        return other.learn(30, reset_num_timesteps=False)

    in_lockstep(run)
    assert slow_updates == [0]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_that_is_made_during_training_is_a_model_of_its_own(duplicate):
    copies = []

    def callback(local, _):
        copies.extend([duplicate(local["self"])] if local["self"].num_timesteps == 22 else [])
        return True

    def run(model):
        before = copy.deepcopy(numbers_in(model.learn(24, callback)))
        twin = copies.pop().learn(20, reset_num_timesteps=False)
        np.testing.assert_equal(numbers_in(model), before)
        return twin

    in_lockstep(run)


@pytest.mark.parametrize("env", ["CartPole-v1", "FrozenLake-v1"])
def test_predict_takes_and_gives_what_dqns_does(env):
    ours, theirs = (build(algorithm, lambda: gym.make(env)) for algorithm in (ResetAwareDQN, DQN))
    ours.observation_space.seed(0)
    many = np.array([ours.observation_space.sample() for _ in range(40)])
    for observation in (many, many[:3], many[0], many[0].tolist(), many[::-2].astype(float)):
        (action, state), (expected, _) = (
            m.predict(observation, deterministic=True) for m in (ours, theirs)
        )
        assert state is None and isinstance(action, np.ndarray)
        assert (action.dtype, action.tolist()) == (expected.dtype, expected.tolist())
    with pytest.raises(ValueError, match="observation"):
        ours.predict(np.array([3, -1, 2]))


def test_a_sweep_trains_and_evaluates_without_torchs_forward_pass(monkeypatch, slow_updates):
    monkeypatch.delattr(DQNPolicy, "_predict")
    monkeypatch.setattr(DQNPolicy, "__abstractmethods__", frozenset())
    sweep("CartPole-v1", ["none"], seeds=1, steps=200, agent="dqn", workers=1, eval_every=100)
    assert slow_updates == [0]


def resetting():
    return SharpResetWrapper(gym.wrappers.TimeLimit(Counter(), 250), 100)


@pytest.mark.parametrize(
    ("algorithm", "callback"),
    [(ResetAwareDQN, None), (ResetAwareDQN, lambda *_: True), (ResetAwareQRDQN, None)],
)
def test_resets_are_logged_with_no_callback_across_calls(algorithm, callback):
    model = build(
        algorithm,
        resetting,
        train_freq=300,
        learning_starts=0 if algorithm is ResetAwareDQN else 9999,
    )
    for _ in range(2):
        model.learn(600, callback, log_interval=None, reset_num_timesteps=False)
    logged = {
        tag: value for tag, value in model.logger.name_to_value.items() if "resetting/" in tag
    }
    assert logged == {"resetting/resets": 8, "resetting/goals": 0, "resetting/episode_length": 250}
    assert copy.deepcopy(model).num_timesteps == 1200


@pytest.mark.parametrize("mode", ["truncate", "teleport"])
def test_neither_a_log_nor_a_callback_changes_a_run_with_resets(mode):
    runs = []
    for outputs, callback in (([], None), ([Table()], None), ([], lambda *_: True)):
        model = build(ResetAwareDQN, lambda: StochasticResetWrapper(pole(), 0.2, mode))
        model.set_logger(Logger(None, outputs))
        runs.append(numbers_in(model.learn(60, callback)))
    np.testing.assert_equal(runs[1:], runs[:1] * 2)


def test_the_users_log_callback_takes_the_place_of_the_models(monkeypatch):
    model, own, started = build(ResetAwareDQN, resetting), ResetLogCallback(5), []
    monkeypatch.setattr(ResetLogCallback, "_init_callback", lambda self: started.append(self))
    model.learn(8, [own])
    assert started == [own]
