"""Callbacks for greedy evaluation and for logging resets."""

import statistics
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import KVWriter, TensorBoardOutputFormat
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from gym_resetting import _checks
from gym_resetting.backtrack.curriculum.status import BacktrackStatus
from gym_resetting.interop.callers import RawSteps
from gym_resetting.interop.infos import ending_of, marked
from gym_resetting.interop.naming import EnvLike, as_env, factory_for
from gym_resetting.interop.success import SuccessLike, checked_success
from gym_resetting.learners import logs
from gym_resetting.learners.evaluation import TEST_POLICIES, Evaluation
from gym_resetting.sb3.evaluation import MOST_TEST_ENVS, OneCopy, Tester
from gym_resetting.sb3.vec_env import observation_of, resume_schedules, success_rule_of, trace_of

_SEARCH_STEPS = "_gym_resetting_search_steps"


class _PeriodicCallback(BaseCallback):
    """Acts every so many steps of the simulator, those of `backtrack`'s search included."""

    def __init__(self, name: str, every: int, success: SuccessLike) -> None:
        super().__init__()
        self._every, self._success = _checks.integer(name, every), checked_success(success)
        self._search_steps = self._reported = 0

    def _on_training_start(self) -> None:
        """Take up the count of search steps, and the wrapper's success rule."""
        resume_schedules(self.training_env, self.model.num_timesteps)
        # The model keeps the count, so that it outlasts this callback, and a `save` and `load`.
        counted, reported_then = getattr(self.model, _SEARCH_STEPS, (0, 0))
        self._reported = self._reported_so_far()
        missed = max(self._reported - reported_then, 0)  # In a `learn` without our callbacks.
        self._search_steps = counted + missed if self.model.num_timesteps else 0
        self._tell_model()
        self._success = self._success or success_rule_of(self.training_env)

    def _reported_so_far(self) -> int:
        venv = self.training_env
        traces = venv.get_attr("_reset_trace") if venv.has_attr("_reset_trace") else ()
        return sum(trace.search_steps for trace in traces)

    def _tell_model(self) -> None:
        setattr(self.model, _SEARCH_STEPS, [self._search_steps, self._reported])

    @property
    def _steps(self) -> int:
        return self.num_timesteps + self._search_steps

    def _is_due(self) -> bool:
        """Count this step's search steps, and say whether a period has ended."""
        before = self._steps - self.training_env.num_envs
        infos = self.locals.get("infos", ())  # ARS passes on none, and nothing searches under it.
        if searched := sum(info.get("search_steps", 0) for info in infos):
            self._search_steps += searched
            self._reported += searched
            self._tell_model()
        return self._steps // self._every > before // self._every

    def _log(self, scalars: Mapping[str, float]) -> None:
        # Straight to TensorBoard: SB3 dumps only at episode ends, which a sparse task may not have.
        for tag, value in scalars.items():
            self.logger.record(tag, value, exclude="tensorboard")
        for output in self.logger.output_formats:
            if isinstance(output, TensorBoardOutputFormat):
                output.write(dict(scalars), dict.fromkeys(scalars, ()), self._steps)


class _BeforeEachTable(KVWriter):
    """As a logger's first output, it can add to each table before the others write that."""

    def __init__(self, record: Callable[[], None]) -> None:
        self._record = record

    def write(self, *_: Any, **__: Any) -> None:
        self._record()

    def close(self) -> None:
        pass


def _true_steps(observations: Any, *outcomes: Any) -> list[logs.Step]:
    """Each copy's step, from what a vector env's `step_wait` has returned."""
    steps: list[logs.Step] = []
    for copy, (reward, done, info) in enumerate(zip(*outcomes, strict=True)):
        truncated = bool(done and info.get("TimeLimit.truncated"))
        info = marked(info, ending_of(info))
        observation = info.pop("terminal_observation", observation_of(observations, copy))
        steps.append((observation, reward, done and not truncated, truncated, info))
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
        self.tally = logs.Tally(live=False)
        self._asks_wrapper = success is None
        self._has_status = False
        self._statuses: list[BacktrackStatus] = []

    def _on_training_start(self) -> None:
        """Find out what the copies can tell."""
        super()._on_training_start()
        base = self.training_env.unwrapped
        self.tally.env = base.envs[0] if isinstance(base, DummyVecEnv) else None
        self.tally.success = self._success
        if self.model.num_timesteps:
            self.tally.search_steps = self._search_steps
        self._asks_wrapper &= self.training_env.has_attr("_reset_trace")
        if self._asks_wrapper:
            self.training_env.env_method("_judge_endings")
        self._raw_steps = RawSteps(base, _true_steps)
        self._has_status = self.training_env.has_attr("_backtrack_status")
        self._read_statuses()
        # A table of SB3's has only what was recorded since the last, and one step may print two.
        self.logger.output_formats = [_BeforeEachTable(self._record_statuses), *self._outputs()]

    def _on_step(self) -> bool:
        """Tally each copy's true step, as it was before SB3 scaled or reset anything."""
        for copy, step in enumerate(self._raw_steps.take()):
            # SB3 has reset the env by now. The wrapper judged the ending while it could be seen.
            asks = step[2] and self._asks_wrapper
            judged = trace_of(self.training_env, copy).ended_in_success if asks else None
            self.tally.add(step, copy, judged)
        if self._is_due():
            self._read_statuses()
            self._log(self.tally.scalars() | logs.backtrack_scalars(self._statuses))
        return True

    def _on_rollout_end(self) -> None:
        if isinstance(self.model, OnPolicyAlgorithm):  # Others end a rollout every few steps.
            self._read_statuses()

    def _on_training_end(self) -> None:
        self._raw_steps.remove()
        self._read_statuses()
        self._log(logs.backtrack_scalars(self._statuses))
        self.logger.output_formats = self._outputs()

    def _outputs(self) -> list[KVWriter]:
        """The logger's own, without ours, which an interrupted run may have left."""
        return [each for each in self.logger.output_formats if type(each) is not _BeforeEachTable]

    def _read_statuses(self) -> None:
        statuses = self.training_env.get_attr("_backtrack_status") if self._has_status else ()
        self._statuses = [status for status in statuses if status is not None]
        self._has_status = bool(self._statuses)

    def _record_statuses(self) -> None:
        for tag, value in logs.backtrack_scalars(self._statuses).items():
            self.logger.record(tag, value, exclude="tensorboard")
        for name in ("phase", "aim") if self._statuses else ():
            usual = statistics.mode(getattr(status, name) for status in self._statuses)
            self.logger.record(f"backtrack/{name}", usual, exclude="tensorboard")


class GreedyEvalCallback(_PeriodicCallback):
    """Tests the greedy policy every `eval_every` steps, with a horizon and with no resets.

    Args:
        eval_env: An env, its name or a function that makes it, apart from the training env.
            If the model trains on `VecFrameStack`, a `VecEnv` of one copy with the same wrappers.
            Any reset wrapper in it is paused.
        eval_every: Steps between tests, summed over the copies, search steps included.
        rollouts: Episodes averaged in a test.
        horizon: The longest episode. One that reaches no goal counts as this long.
        seed: Seeds the test episodes.
        test_policy: "greedy", or "sampled" to draw actions as in training.
        success: What counts as a goal; by default the reset wrapper's rule, or the env's.
        env_kwargs: Arguments for `eval_env`, if it is a name or a function.

    `history` holds `(training step, Evaluation)` for each test.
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
        self._tester: Tester | None = None
        self._sampled = _checks.choice("test_policy", test_policy, TEST_POLICIES) == "sampled"
        if isinstance(eval_env, (gym.Env, VecEnv)):
            one = (
                OneCopy(eval_env) if isinstance(eval_env, VecEnv) else as_env(eval_env, env_kwargs)
            )
            self._envs = [one]
        else:  # Several, so that the episodes of a test can run side by side.
            make = factory_for(eval_env, env_kwargs)
            self._envs = [make() for _ in range(min(self.rollouts, MOST_TEST_ENVS))]
        self.eval_env = self._envs[0]

    def _on_training_start(self) -> None:
        """Refuse a test env that is the training env, or has other observations."""
        super()._on_training_start()
        self._tester = self._tester or Tester(self._envs, self._success, self._sampled, self._seed)
        tested = self.eval_env.venv if isinstance(self.eval_env, OneCopy) else self.eval_env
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
            assert self._tester is not None
            result = self._tester.test(self.model, self.rollouts, self.horizon)
            self._tester.memory.ask_for_a_rule()
            self.history.append((self._steps, result))
            self._log(logs.evaluation_scalars(result))
        return True
