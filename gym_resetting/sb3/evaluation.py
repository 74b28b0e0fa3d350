"""Evaluation episodes for an SB3 model."""

import contextlib
import copy
import inspect
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

from gym_resetting.interop.callers import exploring_with
from gym_resetting.interop.copies import share_statistics
from gym_resetting.interop.randomness import GlobalStreams
from gym_resetting.interop.success import ReportingWatch, SuccessLike
from gym_resetting.interop.vec_envs import attribute_of, batched, local_copies, observation_of
from gym_resetting.interop.wrappers import find_wrappers
from gym_resetting.learners.evaluation import Episode, Evaluation, Target, evaluate
from gym_resetting.sb3.greedy import greedy_policy

_EVALUATION_SALT = 0xE7A1
MOST_EVAL_ENVS = 16


class Evaluator:
    """Evaluates a model as it would run in training, and leaves training undisturbed."""

    def __init__(self, envs: list[gym.Env], success: SuccessLike, sampled: bool, seed: int) -> None:
        self._envs = [(env, watch_of(env, success)) for env in envs]
        self.memory = self._envs[0][1].memory
        for _, watch in self._envs:
            watch.memory = self.memory
        self._sampled, self._seed = sampled, seed
        self._rng = np.random.default_rng([seed, _EVALUATION_SALT])
        self._globals = GlobalStreams(seed, _EVALUATION_SALT)
        self._action_space: Any = None

    @property
    def knows_a_goal(self) -> bool:
        watch = self._envs[0][1]
        return not (watch.has_no_goal or watch.is_guessing)

    def evaluate(
        self, model: BaseAlgorithm, rollouts: int, horizon: int, only_for: Target | None = None
    ) -> Evaluation:
        """Run the evaluation episodes."""
        self._model, self._normaliser = model, model.get_vec_normalize_env()
        self._takes_masks = "action_masks" in inspect.signature(model.predict).parameters
        if self._action_space is None:
            self._action_space = copy.deepcopy(model.action_space)
            self._action_space.seed(self._seed + _EVALUATION_SALT)
        with contextlib.ExitStack() as stack:
            # DQN explores by sampling its action space, whose stream training draws from too.
            stack.enter_context(exploring_with(model, self._action_space))
            stack.enter_context(self._globals.in_use())
            for env, _ in self._envs:
                if isinstance(env, OneCopy):
                    self._prepare(env.venv, stack)
                else:
                    self._share_statistics(env)
            self._greedy = None if self._sampled else greedy_policy(model, self._normaliser)
            return evaluate(self._envs, self._act, rollouts, horizon, self._rng, only_for)

    def _share_statistics(self, env: gym.Env) -> None:
        """Have an evaluation env scale its observations as training does."""
        training: Any = self._model.env
        copies = local_copies(training)
        share_statistics(copies[0] if copies else gym.Env(), env)
        for layer in find_wrappers(env, "NormalizeObservation")[:1]:
            if not copies and training.has_attr("obs_rms"):
                layer.obs_rms, layer.update_running_mean = attribute_of(training, "obs_rms"), False

    def _prepare(self, venv: VecEnv, stack: contextlib.ExitStack) -> None:
        """Give a vector env training's statistics, and pause its resets until `stack` closes."""
        for env in local_copies(venv):
            self._share_statistics(env)
        if (own := unwrap_vec_normalize(venv)) is not None:
            own.training = own.norm_reward = False
            if self._normaliser is not None and self._normaliser.norm_obs:
                own.obs_rms = copy.deepcopy(self._normaliser.obs_rms)
            self._normaliser = None
        if venv.has_attr("pause_resets"):
            venv.env_method("pause_resets", True)
            stack.callback(venv.env_method, "pause_resets", False)

    def _act(self, episodes: list[Episode]) -> list[Any]:
        """The model's action for each of the episodes under way."""
        if self._greedy:
            return self._greedy([episode.observation for episode in episodes])
        if len(episodes) > 1 and hasattr(self._model.policy, "lstm_actor"):
            return [self._act([episode])[0] for episode in episodes]  # Each has its own memory.
        observations = batched([episode.observation for episode in episodes])
        if self._normaliser is not None:
            observations = self._normaliser.normalize_obs(observations)
        masks = {}
        if self._takes_masks:
            masks["action_masks"] = np.array([_action_mask(episode.env) for episode in episodes])
        starts = np.array([episode.steps == 0 for episode in episodes])
        actions, episodes[0].memory = self._model.predict(
            observations, episodes[0].memory, starts, deterministic=not self._sampled, **masks
        )
        return [action.item() if action.ndim == 0 else action for action in actions]


def _action_mask(env: gym.Env) -> Any:
    if isinstance(env, OneCopy):
        return env.venv.env_method("action_masks")[0]
    if not env.has_wrapper_attr("action_masks"):
        raise ValueError("the model needs action masks, but eval_env has no action_masks method")
    return env.get_wrapper_attr("action_masks")()


def watch_of(env: gym.Env | VecEnv, success: SuccessLike) -> ReportingWatch:
    """What judges the success of episodes. A vector env has reset by the time that it sees them."""
    env = env.venv if isinstance(env, OneCopy) else env
    if isinstance(env, VecEnv):
        return ReportingWatch(next(iter(local_copies(env)), None), success, live=False)
    return ReportingWatch(env, success)


class OneCopy(gym.Env):
    """A `VecEnv` of one copy, behind the Gymnasium API."""

    def __init__(self, venv: VecEnv) -> None:
        if venv.num_envs != 1:
            raise ValueError(f"eval_env must have one copy, got {venv.num_envs}")
        self.venv = venv

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        self.venv.seed(seed)
        return observation_of(self.venv.reset(), 0), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observations, (reward,), (done,), (info,) = self.venv.step(np.array([action]))
        truncated = bool(info.get("TimeLimit.truncated"))
        observation = info.get("terminal_observation", observation_of(observations, 0))
        return observation, float(reward), bool(done) and not truncated, truncated, info
