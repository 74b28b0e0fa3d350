"""`ResetAwareDQN` beside SB3's `DQN` and SBX's: whole calls of `learn`, and `predict`."""

import copy
import functools

import gymnasium as gym
import numpy as np
from stable_baselines3 import DQN
from stable_baselines3.common.env_util import make_vec_env

from benchmarks.calls import compare
from gym_resetting import StochasticResetWrapper
from gym_resetting.sb3 import ResetAwareDQN

CAR, POLE = "MountainCarExtended-v0", "CartPole-v1"
# SB3's defaults, spelled out where SBX has others.
DEFAULTS = {"policy_kwargs": {"net_arch": [64, 64]}, "target_update_interval": 10_000}
WIDE = {**DEFAULTS, "policy_kwargs": {"net_arch": [256, 256]}, "batch_size": 128}
PAPER = {**WIDE, "train_freq": 16, "gradient_steps": 8, "target_update_interval": 400}
LARGE = {"policy_kwargs": {"net_arch": [512, 512, 256]}, "batch_size": 256, "n_steps": 3}


def resetting(name):
    return StochasticResetWrapper(gym.make(name), 0.001)


def stacked():
    return gym.wrappers.FrameStackObservation(gym.make("Acrobot-v1"), 16)


def learning(algorithm, make_env, settings, steps):
    """A call that trains a model for so many steps. A short run comes first, for compiling."""
    model = algorithm("MlpPolicy", make_env(), seed=0, device="cpu", **copy.deepcopy(settings))
    model.learn(200)
    return lambda: model.learn(steps)


def beside(call, others, *job):
    contenders = {name: learning(algorithm, *job) for name, algorithm in others.items()}
    return compare(call, learning(ResetAwareDQN, *job), contenders, rounds=2)


def predicting(algorithm):
    model, observation = algorithm("MlpPolicy", resetting(CAR), seed=0), np.zeros(2, np.float32)
    return lambda: [model.predict(observation, deterministic=True) for _ in range(2000)]


def timings():
    import sbx

    both = {"`DQN`": DQN, "SBX": sbx.DQN}
    for name in (CAR, POLE):
        make_env, call = functools.partial(resetting, name), f"`ResetAwareDQN.learn` on {name}"
        yield from beside(f"{call}, at SB3's defaults", both, make_env, DEFAULTS, 5000)
        yield from beside(f"{call}, two layers of 256, batches of 128", both, make_env, WIDE, 5000)
    call, make_env = f"`ResetAwareDQN.learn` on {CAR}", functools.partial(resetting, CAR)
    yield from beside(f"{call}, with the paper's network and updates", both, make_env, PAPER, 3000)
    call = (
        "`ResetAwareDQN.learn` on 8 copies of 96 inputs, layers of 512, 512 and 256, 3-step returns"
    )
    yield from beside(call, {"`DQN`": DQN}, lambda: make_vec_env(stacked, 8), LARGE, 6000)
    ours, theirs = map(predicting, (ResetAwareDQN, DQN))
    yield from compare("`ResetAwareDQN.predict`, one observation", ours, {"`DQN`": theirs})
