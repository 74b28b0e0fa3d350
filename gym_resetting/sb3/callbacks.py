"""Callbacks for greedy evaluation and for logging resets."""

import contextlib
import copy
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import TensorBoardOutputFormat
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, unwrap_vec_normalize

from gym_resetting import _checks
from gym_resetting.envs.inspection import as_env
from gym_resetting.learners import logs
from gym_resetting.learners.evaluation import Evaluation, evaluate
from gym_resetting.sb3.vec_env import ends_episode

_EVALUATION_SALT = 0xE7A1


class _PeriodicCallback(BaseCallback):
    def __init__(self, name: str, every: int) -> None:
        super().__init__()
        self._every = _checks.integer(name, every)

    def _is_due(self) -> bool:
        before = self.num_timesteps - self.training_env.num_envs
        return self.num_timesteps // self._every > before // self._every

    def _log(self, scalars: Mapping[str, float]) -> None:
        # Straight to TensorBoard: SB3 dumps only at episode ends, which a sparse task may not have.
        for tag, value in scalars.items():
            self.logger.record(tag, value, exclude="tensorboard")
        for output in self.logger.output_formats:
            if isinstance(output, TensorBoardOutputFormat):
                output.write(dict(scalars), dict.fromkeys(scalars, ()), self.num_timesteps)


class ResetLogCallback(_PeriodicCallback):
    """Logs the resets and goals so far, and the mean length of recent episodes."""

    def __init__(self, log_every: int = 1000) -> None:
        super().__init__("log_every", log_every)
        self.tally = logs.Tally()

    def _on_training_start(self) -> None:
        base = self.training_env.unwrapped
        self.tally.env = base.envs[0] if isinstance(base, DummyVecEnv) else None

    def _on_step(self) -> bool:
        normaliser = self.model.get_vec_normalize_env()
        rewards = normaliser.get_original_reward() if normaliser else self.locals["rewards"]
        steps = zip(rewards, self.locals["dones"], self.locals["infos"], strict=True)
        for index, (reward, done, info) in enumerate(steps):
            terminated = done and not info.get("TimeLimit.truncated")
            self.tally.add(reward, terminated, ends_episode(done, info), info, index)
        if self._is_due():
            self._log(self.tally.scalars())
        return True


class GreedyEvalCallback(_PeriodicCallback):
    """Tests the greedy policy every `eval_every` steps, with a horizon and with no resets.

    Args:
        eval_env: An env or id, apart from the training env. If the model trains on stacked frames,
            a `VecEnv` of one copy with the same wrappers. Any reset wrapper in it is paused.
        eval_every: Training steps between tests, summed over the copies.
        rollouts: Episodes averaged in a test.
        horizon: The longest episode. One that reaches no goal counts as this long.
        seed: Seeds the test episodes.

    `history` holds `(training step, Evaluation)` for each test.
    """

    def __init__(
        self,
        eval_env: gym.Env | VecEnv | str,
        eval_every: int = 1000,
        rollouts: int = 1,
        horizon: int = 10_000,
        seed: int = 0,
    ) -> None:
        super().__init__("eval_every", eval_every)
        self.eval_env = _OneCopy(eval_env) if isinstance(eval_env, VecEnv) else as_env(eval_env)
        self.rollouts = _checks.integer("rollouts", rollouts)
        self.horizon = _checks.integer("horizon", horizon)
        self.history: list[tuple[int, Evaluation]] = []
        self._rng = np.random.default_rng([seed, _EVALUATION_SALT])
        self._memory: Any = None

    def _on_training_start(self) -> None:
        tested = self.eval_env.venv if isinstance(self.eval_env, _OneCopy) else self.eval_env
        base = self.training_env.unwrapped
        trained = [base, *(env.unwrapped for env in getattr(base, "envs", ()))]
        if any(tested.unwrapped is env for env in trained):
            raise ValueError(
                "eval_env is the training env, which tests would disturb; make another"
            )
        shapes = [env.observation_space.shape or () for env in (tested, self.training_env)]
        if sorted(shapes[0]) != sorted(shapes[1]):  # SB3 itself transposes images.
            raise ValueError(
                f"eval_env gives observations of shape {shapes[0]}, but the model trains on "
                f"{shapes[1]}; give both envs the same observation wrappers"
            )

    def _on_step(self) -> bool:
        if self._is_due():
            with self._prepared():
                result = evaluate(self.eval_env, self._act, self.rollouts, self.horizon, self._rng)
            self.history.append((self.num_timesteps, result))
            self._log(logs.evaluation_scalars(result))
        return True

    @contextlib.contextmanager
    def _prepared(self) -> Iterator[None]:
        if not isinstance(self.eval_env, _OneCopy):
            yield
            return
        venv = self.eval_env.venv
        trained, tested = self.model.get_vec_normalize_env(), unwrap_vec_normalize(venv)
        if tested is not None:
            tested.training = tested.norm_reward = False
            if trained is not None and trained.norm_obs:
                tested.obs_rms = copy.deepcopy(trained.obs_rms)
        pauses = venv.has_attr("pause_resets")
        if pauses:
            venv.env_method("pause_resets", True)
        try:
            yield
        finally:
            if pauses:
                venv.env_method("pause_resets", False)

    def _act(self, observation: Any, is_first_step: bool) -> Any:
        normaliser, env = self.model.get_vec_normalize_env(), self.eval_env
        if normaliser and not (isinstance(env, _OneCopy) and unwrap_vec_normalize(env.venv)):
            observation = normaliser.normalize_obs(observation)
        memory = None if is_first_step else self._memory
        action, self._memory = self.model.predict(
            observation, memory, np.array([is_first_step]), deterministic=True
        )
        return action.item() if action.ndim == 0 else action


class _OneCopy(gym.Env):
    """A `VecEnv` of one copy, behind the Gymnasium API."""

    def __init__(self, venv: VecEnv) -> None:
        if venv.num_envs != 1:
            raise ValueError(f"eval_env must have one copy, got {venv.num_envs}")
        self.venv = venv

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        self.venv.seed(seed)
        return self.venv.reset(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, (reward,), (done,), (info,) = self.venv.step(action)
        truncated = bool(info.get("TimeLimit.truncated"))
        return observation, float(reward), bool(done) and not truncated, truncated, info
