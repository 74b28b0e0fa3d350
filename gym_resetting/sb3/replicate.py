"""One SB3 replicate of a sweep."""

import contextlib
import copy
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import gymnasium as gym
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.utils import set_random_seed
from stable_baselines3.common.vec_env import DummyVecEnv

from gym_resetting import _checks
from gym_resetting.interop.success import ReportingWatch
from gym_resetting.interop.vec_envs import vec_layers
from gym_resetting.interop.wrappers import Does, find_wrappers
from gym_resetting.learners.curves import Curves, Schedule
from gym_resetting.learners.evaluation import Evaluation, Target
from gym_resetting.learners.recording import Recorder, Tally
from gym_resetting.sb3.algorithms import ResetAwareDQN, ResetAwareQRDQN, check_replay_buffer
from gym_resetting.sb3.evaluation import Evaluator
from gym_resetting.sb3.vec_env import VecResetAsTruncation
from gym_resetting.wrappers.reset import ResetWrapper

_ALGORITHMS = {"dqn": ResetAwareDQN, "qrdqn": ResetAwareQRDQN, "ppo": PPO, "sac": SAC}
_DEFAULT_BUFFER = 1_000_000
_SMALLEST_CNN_IMAGE = 36
_TELLING_FAILURES = 10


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
    if callable(agent):
        model = agent(venv, seed, **hyperparameters)
    else:
        model = _named_model(agent, dict(hyperparameters), venv, seed, steps)
    if not (isinstance(model, BaseAlgorithm) and model.env and venv in vec_layers(model.env)):
        raise ValueError(f"agent must return an SB3 model on the env it is given, got {model!r}")
    if isinstance(model, OffPolicyAlgorithm):
        check_replay_buffer(model)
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


class Tallied(gym.Wrapper):
    """Tallies steps before SB3 resets the env or scales anything."""

    def __init__(self, env: ResetWrapper) -> None:
        super().__init__(env)
        self.tally = Tally(functools.partial(ReportingWatch, env, env.success_rule))

    def step(self, action: Any) -> Any:
        return self.tally.step(self.env, action)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """A block in which torch uses one thread, so that no result depends on their number."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def learning_curves(
    model: BaseAlgorithm,
    envs: Sequence[Tallied],
    evaluator: Evaluator,
    schedule: Schedule,
    stop_at: Target | None,
    evaluated_for: Target | None,
    imitates: bool,
    needs_goals: bool,
) -> Curves:
    """Train a model, and evaluate it on the schedule.

    An on-policy learner may pass several checkpoints between updates. If its policy has failed
    every episode, they share that evaluation: another would be as slow, and meet no target.
    """
    recorder = Recorder(schedule, [env.tally for env in envs], stop_at)
    adapts = model.get_vec_normalize_env() or find_wrappers(envs[0], Does.ADAPTS)
    may_share = isinstance(model, OnPolicyAlgorithm) and not adapts
    may_share &= schedule.rollouts >= _TELLING_FAILURES
    hopeless: dict[bytes, Evaluation] = {}  # The latest such policy, by its weights.

    def evaluate() -> Evaluation:
        # A greedy policy may always fall at the same step. Training shows that the task is to last.
        evaluator.memory.own.lengths_vary |= any(env.tally.memory.own.lengths_vary for env in envs)
        weights = model.policy.parameters_to_vector().tobytes() if may_share else b""
        if weights in hopeless:
            return hopeless[weights]
        result = evaluator.evaluate(model, schedule.rollouts, schedule.horizon, evaluated_for)
        hopeless.clear()
        if may_share and result.success_rate == 0 and (needs_goals or evaluator.knows_a_goal):
            hopeless[weights] = result
        return result

    def goes_on(*_: Any) -> bool:
        recorder.record_if_due(evaluate)
        return not recorder.finished

    callbacks: list[BaseCallback] = [ConvertCallback(goes_on)]
    if imitates:
        from gym_resetting.backtrack.imitation import ImitateRoutesCallback

        callbacks.append(ImitateRoutesCallback())
    model.learn(schedule.steps, callbacks)
    return recorder.curves
