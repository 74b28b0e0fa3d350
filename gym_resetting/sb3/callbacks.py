"""Callbacks for greedy evaluation and for logging resets."""

import contextlib
import pickle
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import TensorBoardOutputFormat
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from gym_resetting import _checks
from gym_resetting.interop.callers import RawSteps
from gym_resetting.interop.infos import ending_of, marked
from gym_resetting.interop.naming import EnvLike, as_env, factory_for
from gym_resetting.interop.success import ReportingWatch, SuccessLike, checked_success
from gym_resetting.interop.vec_envs import attribute_of, local_copies, observation_of
from gym_resetting.learners.evaluation import TEST_POLICIES, Evaluation
from gym_resetting.learners.recording import Tally
from gym_resetting.sb3.evaluation import MOST_EVAL_ENVS, Evaluator, OneCopy, watch_of
from gym_resetting.sb3.vec_env import resume_schedules

_SEARCH_STEPS = "_gym_resetting_search_steps"


class _PeriodicCallback(BaseCallback):
    """Acts every so many steps of the simulator, those of `backtrack`'s search included."""

    def __init__(self, name: str, every: int, success: SuccessLike) -> None:
        super().__init__()
        self._every, self._success = _checks.integer(name, every), checked_success(success)
        self._search_steps = self._reported = 0

    def _on_training_start(self) -> None:
        """Take up the count of search steps, and the wrapper's success rule."""
        venv = self.training_env
        resume_schedules(venv, self.model.num_timesteps)
        traces = venv.get_attr("_reset_trace") if venv.has_attr("_reset_trace") else []
        counted, reported_then = getattr(self.model, _SEARCH_STEPS, (0, 0))
        self._reported = sum(trace.search_steps for trace in traces)
        missed = max(self._reported - reported_then, 0)  # In a `learn` without our callbacks.
        self._search_steps = counted + missed if self.model.num_timesteps else 0
        self._count_search(0)
        if traces and not self._success and local_copies(venv):
            self._success = attribute_of(venv, "success_rule")
        elif traces and not self._success:
            self._success = pickle.loads(venv.env_method("_pickled_success_rule", indices=0)[0])

    def _count_search(self, steps: int) -> None:
        self._search_steps += steps
        self._reported += steps
        # The model keeps the count, so that it outlasts this callback, and a `save` and `load`.
        setattr(self.model, _SEARCH_STEPS, [self._search_steps, self._reported])

    @property
    def _steps(self) -> int:
        return self.num_timesteps + self._search_steps

    def _is_due(self) -> bool:
        """Count this step's search steps, and say whether a period has ended."""
        before = self._steps - self.model.n_envs
        infos = self.locals.get("infos", ())  # ARS passes on none, and nothing searches under it.
        for info in infos:
            if steps := info.get("search_steps"):
                self._count_search(steps)
        return self._steps // self._every > before // self._every

    def _log(self, scalars: Mapping[str, float]) -> None:
        # Straight to TensorBoard: SB3 dumps only at episode ends, which a sparse task may not have.
        for tag, value in scalars.items():
            self.logger.record(tag, value, exclude="tensorboard")
        for output in self.logger.output_formats:
            if isinstance(output, TensorBoardOutputFormat):
                output.write(dict(scalars), dict.fromkeys(scalars, ()), self._steps)


def _true_steps(observations: Any, rewards: Any, dones: Any, infos: Any) -> list[tuple[Any, ...]]:
    """Each copy's step, from what a vector env's `step_wait` has returned."""
    steps = []
    for copy, info in enumerate(infos):
        done = bool(dones[copy])
        truncated = done and bool(info.get("TimeLimit.truncated"))
        info = marked(info, ending_of(info)) if done else info.copy()
        observation = info.pop("terminal_observation", observation_of(observations, copy))
        steps.append((observation, rewards[copy], done and not truncated, truncated, info))
    return steps


class ResetLogCallback(_PeriodicCallback):
    """Logs the resets, goals and search steps so far, and the mean length of recent episodes.

    The tags under `resetting/` are `resets`, `goals`, `search_steps` and `episode_length`. Goals
    count only from the env's own start, and the length is the mean of the last 100 episodes.

    Under `backtrack/` it logs the copies' `status`: the sums of `routes_found`, `routes_mastered`
    and `search_steps`, and the means of `progress`, `practice_success`, `start_success`,
    `route_return`, `start_return` and `aim_is_score`. `copies_searching` and `copies_practising`
    count the copies in those phases. SB3's tables also name the `phase` and the `aim`.

    Args:
        log_every: Steps between entries, summed over the copies.
        success: What counts as a goal; by default the reset wrapper's rule, or the env's.
    """

    def __init__(self, log_every: int = 1000, success: SuccessLike = None) -> None:
        super().__init__("log_every", log_every, success)
        self.tally = Tally(self._new_watch)
        self._asks_wrapper = success is None
        self._cleanup = contextlib.ExitStack()
        weakref.finalize(self, self._cleanup.close)  # SB3 calls no hook if a run is interrupted.

    def _new_watch(self) -> ReportingWatch:
        return watch_of(self.training_env, self._success)

    def _on_training_start(self) -> None:
        """Begin to read the copies' raw steps, and their status if they have one."""
        self._cleanup.close()
        super()._on_training_start()
        venv = self.training_env
        if self.model.num_timesteps:
            self.tally.search_steps = self._search_steps
        self._asks_wrapper &= venv.has_attr("_reset_trace")
        if self._asks_wrapper:
            venv.env_method("_judge_endings")
        self._raw_steps = RawSteps(venv.unwrapped, _true_steps)
        self._cleanup.callback(self._raw_steps.remove)
        self._read_status: Callable[[], dict[str, float]] = dict
        if venv.has_attr("_backtrack_status") and any(venv.get_attr("_backtrack_status")):
            from gym_resetting.backtrack.logs import StatusLog

            status_log = StatusLog(venv, self.logger)
            self._read_status = status_log.read
            self._cleanup.callback(status_log.close)

    def _on_step(self) -> bool:
        """Tally each copy's true step, as it was before SB3 scaled or reset anything."""
        for copy, step in enumerate(self._raw_steps.take()):
            judged = None
            if step[2] and self._asks_wrapper:  # It saw the ending before SB3 reset the env.
                judged = attribute_of(self.training_env, "_reset_trace", copy).ended_in_success
            self.tally.add(step, copy, judged)
        if self._is_due():
            self._log(self.tally.scalars() | self._read_status())
        return True

    def _on_rollout_end(self) -> None:
        if isinstance(self.model, OnPolicyAlgorithm):  # Others end a rollout every few steps.
            self._read_status()

    def _on_training_end(self) -> None:
        self._log(self._read_status())
        self._cleanup.close()


class GreedyEvalCallback(_PeriodicCallback):
    """Evaluates the greedy policy every `eval_every` steps, with a horizon and with no resets.

    Args:
        eval_env: An env, its name or a function that makes it, apart from the training env.
            If the model trains on `VecFrameStack`, a `VecEnv` of one copy with the same wrappers.
            Any reset wrapper in it is paused.
        eval_every: Steps between evaluations, summed over the copies, search steps included.
        rollouts: Episodes averaged in an evaluation.
        horizon: The longest episode. One that reaches no goal counts as this long.
        seed: Seeds the evaluation episodes.
        test_policy: "greedy", or "sampled" to draw actions as in training.
        success: What counts as a goal; by default the reset wrapper's rule, or the env's.
        env_kwargs: Arguments for `eval_env`, if it is a name or a function.

    `history` holds `(training step, Evaluation)` for each evaluation.
    """

    def __init__(
        self,
        eval_env: EnvLike | VecEnv,
        eval_every: int = 1000,
        rollouts: int = 1,
        horizon: int = 10_000,
        seed: int = 0,
        *,
        test_policy: str = "greedy",
        success: SuccessLike = None,
        env_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__("eval_every", eval_every, success)
        self.rollouts = _checks.integer("rollouts", rollouts)
        self.horizon = _checks.integer("horizon", horizon)
        self.history: list[tuple[int, Evaluation]] = []
        self._seed = seed
        self._evaluator: Any = None
        self._sampled = _checks.choice("test_policy", test_policy, TEST_POLICIES) == "sampled"
        if isinstance(eval_env, VecEnv):
            self._envs: list[gym.Env] = [OneCopy(eval_env)]
        elif isinstance(eval_env, gym.Env):
            self._envs = [as_env(eval_env, env_kwargs)]
        else:  # Several, so that the episodes of an evaluation can run side by side.
            make = factory_for(eval_env, env_kwargs)
            self._envs = [make() for _ in range(min(self.rollouts, MOST_EVAL_ENVS))]
        self.eval_env = self._envs[0]

    def _on_training_start(self) -> None:
        """Refuse an evaluation env that is the training env, or has other observations."""
        super()._on_training_start()
        if self._evaluator is None:
            self._evaluator = Evaluator(self._envs, self._success, self._sampled, self._seed)
        evaluated = self.eval_env.venv if isinstance(self.eval_env, OneCopy) else self.eval_env
        trained: list[Any] = [self.training_env, *local_copies(self.training_env)]
        if any(evaluated.unwrapped is env.unwrapped for env in trained):
            raise ValueError("eval_env is the training env, and would disturb it; make another")
        shapes = [env.observation_space.shape or () for env in (evaluated, self.training_env)]
        if sorted(shapes[0]) != sorted(shapes[1]):  # SB3 itself transposes images.
            raise ValueError(
                f"eval_env gives observations of shape {shapes[0]}, but the model trains on "
                f"{shapes[1]}; give both envs the same observation wrappers"
            )

    def _on_step(self) -> bool:
        if self._is_due():
            result = self._evaluator.evaluate(self.model, self.rollouts, self.horizon)
            self._evaluator.memory.ask_for_a_rule()
            self.history.append((self._steps, result))
            self._log(result.scalars())
        return True
