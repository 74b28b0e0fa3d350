"""Building the SB3 model of a sweep's replicate."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gymnasium as gym
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.utils import set_random_seed
from stable_baselines3.common.vec_env import DummyVecEnv

from gym_resetting import _checks
from gym_resetting.sb3.algorithms import ResetAwareDQN, ResetAwareQRDQN
from gym_resetting.sb3.vec_env import VecResetAsTruncation, vec_layers

_ALGORITHMS = {"dqn": ResetAwareDQN, "qrdqn": ResetAwareQRDQN, "ppo": PPO, "sac": SAC}
_DEFAULT_BUFFER = 1_000_000
_SMALLEST_CNN_IMAGE = 36


def build_model(
    agent: str | Callable[..., Any],
    hyperparameters: Mapping[str, Any],
    envs: Sequence[gym.Env],
    seed: int,
    steps: int,
) -> BaseAlgorithm:
    """A seeded model on these envs, by its name or from the user's function."""
    venv = VecResetAsTruncation(DummyVecEnv([iter(envs).__next__] * len(envs)))
    hyperparameters = copy.deepcopy(hyperparameters)  # SB3 writes into `policy_kwargs`.
    set_random_seed(seed)  # Here too, in case a factory does not pass the seed on.
    model = agent(venv, seed, **hyperparameters) if callable(agent) else None
    if model is None and isinstance(agent, str):
        model = _named_model(agent, dict(hyperparameters), venv, seed, steps)
    if (
        not isinstance(model, BaseAlgorithm)
        or model.env is None
        or venv not in vec_layers(model.env)
    ):
        raise ValueError(f"agent must return an SB3 model on the env it is given, got {model!r}")
    if getattr(model, "optimize_memory_usage", False) or not getattr(
        getattr(model, "replay_buffer", None), "handle_timeout_termination", True
    ):
        raise ValueError(
            "agent's model would not learn from the true successor; leave optimize_memory_usage "
            "and handle_timeout_termination at their defaults"
        )
    model.set_random_seed(seed)
    venv.seed(seed * len(envs))  # SB3 adds the copy's number, which would repeat across seeds.
    model.set_logger(Logger(None, []))  # SB3's default makes a temporary folder for each run.
    return model


def _named_model(
    agent: str, arguments: dict[str, Any], venv: VecResetAsTruncation, seed: int, steps: int
) -> BaseAlgorithm:
    """One of SB3's algorithms, with the policy that suits the observations."""
    algorithm, space = _ALGORITHMS[agent], venv.observation_space
    known = {*inspect.signature(algorithm).parameters, "net_arch"} - {"env", "seed"}
    for name in arguments:
        _checks.choice(f"{agent} hyperparameter", name, sorted(n for n in known if n[0] != "_"))
    if "net_arch" in arguments:
        widths = {"net_arch": _checks.widths(arguments.pop("net_arch"))}
        arguments["policy_kwargs"] = {**arguments.get("policy_kwargs", {}), **widths}
    if "buffer_size" in known:  # A buffer that never fills gives the same numbers in less memory.
        arguments.setdefault("buffer_size", min(_DEFAULT_BUFFER, steps + 2 * venv.num_envs))
    policy = "MultiInputPolicy" if isinstance(space, gym.spaces.Dict) else "MlpPolicy"
    if is_image_space(space) and sorted(space.shape or ())[1] >= _SMALLEST_CNN_IMAGE:
        policy = "CnnPolicy"
    try:
        return algorithm(**{"policy": policy, "device": "cpu", **arguments}, env=venv, seed=seed)
    except (AssertionError, NotImplementedError, TypeError) as error:
        raise ValueError(f"{agent} does not accept this env or these settings: {error}") from error
