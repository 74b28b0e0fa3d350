"""One SB3 replicate of a sweep."""

import contextlib
import copy
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import gymnasium as gym
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.utils import set_random_seed
from stable_baselines3.common.vec_env import DummyVecEnv

from gym_resetting import _checks
from gym_resetting.learners.curves import Curves, Schedule
from gym_resetting.sb3.algorithms import ResetAwareDQN, ResetAwareQRDQN
from gym_resetting.sb3.callbacks import GreedyEvalCallback, ResetLogCallback
from gym_resetting.sb3.vec_env import VecResetAsTruncation, vec_layers

_ALGORITHMS = {"dqn": ResetAwareDQN, "qrdqn": ResetAwareQRDQN, "ppo": PPO}
_SMALLEST_CNN_IMAGE = 36


def build_model(
    agent: str | Callable[..., Any], hyperparameters: Mapping[str, Any], env: gym.Env, seed: int
) -> BaseAlgorithm:
    venv = VecResetAsTruncation(DummyVecEnv([lambda: env]))
    hyperparameters = copy.deepcopy(hyperparameters)  # SB3 writes into `policy_kwargs`.
    set_random_seed(seed)  # Here too, in case a factory does not pass the seed on.
    model = agent(venv, seed, **hyperparameters) if callable(agent) else None
    if model is None and isinstance(agent, str):
        model = _named_model(agent, dict(hyperparameters), venv, seed)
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
    model.set_logger(Logger(None, []))  # SB3's default makes a temporary folder for each run.
    return model


def _named_model(
    agent: str, arguments: dict[str, Any], venv: VecResetAsTruncation, seed: int
) -> BaseAlgorithm:
    algorithm, space = _ALGORITHMS[agent], venv.observation_space
    known = {*inspect.signature(algorithm).parameters, "net_arch"} - {"env", "seed"}
    for name in arguments:
        _checks.choice(f"{agent} hyperparameter", name, sorted(n for n in known if n[0] != "_"))
    if "net_arch" in arguments:
        widths = {"net_arch": _checks.widths(arguments.pop("net_arch"))}
        arguments["policy_kwargs"] = {**arguments.get("policy_kwargs", {}), **widths}
    policy = "MultiInputPolicy" if isinstance(space, gym.spaces.Dict) else "MlpPolicy"
    if is_image_space(space) and sorted(space.shape or ())[1] >= _SMALLEST_CNN_IMAGE:
        policy = "CnnPolicy"
    try:
        return algorithm(**{"policy": policy, "device": "cpu", **arguments}, env=venv, seed=seed)
    except (AssertionError, NotImplementedError, TypeError) as error:
        raise ValueError(f"{agent} does not accept this env or these settings: {error}") from error


class _Recorder(BaseCallback):
    """Copies each test into the curves, and stops the run after the last."""

    def __init__(
        self, tests: GreedyEvalCallback, log: ResetLogCallback, schedule: Schedule
    ) -> None:
        super().__init__()
        self.curves = Curves.blank(1, schedule.n_checkpoints)
        self._tests, self._log, self._recorded = tests, log, 0

    def _on_step(self) -> bool:
        curves, at = self.curves, self._recorded
        if at < len(self._tests.history):
            curves.test_steps[0, at], curves.test_return[0, at], _ = self._tests.history[at][1]
            curves.episodes[0, at] = self._log.tally.goals
            self._recorded += 1
        return self._recorded < curves.test_steps.size


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """Workers already fill the cores, and a result must not depend on the thread count."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def learning_curves(
    agent: str | Callable[..., Any],
    hyperparameters: Mapping[str, Any],
    env: gym.Env,
    test_env: gym.Env,
    schedule: Schedule,
    seed: int,
) -> Curves:
    log = ResetLogCallback(schedule.eval_every)
    tests = GreedyEvalCallback(
        test_env, schedule.eval_every, schedule.rollouts, schedule.horizon, seed
    )
    recorder = _Recorder(tests, log, schedule)
    with _one_thread():
        build_model(agent, hyperparameters, env, seed).learn(schedule.steps, [log, tests, recorder])
    return recorder.curves
