"""Running replicates, on whichever engine suits the env, the agent and the protocol."""

import contextlib
import dataclasses
import functools
import math
import threading
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from gym_resetting.analysis.value_front import front_distance
from gym_resetting.interop.inner_wrappers import StateSetter
from gym_resetting.interop.randomness import GlobalStreams
from gym_resetting.interop.success import SuccessLike
from gym_resetting.interop.tabular import model_of
from gym_resetting.interop.wrappers import numbered_states
from gym_resetting.learners.curves import Curves, Schedule
from gym_resetting.learners.dqn_engine import run_dqn
from gym_resetting.learners.dqn_settings import checked_settings
from gym_resetting.learners.evaluation import Target
from gym_resetting.learners.kernels import Compiled, try_to_compile
from gym_resetting.learners.q_engine import TabularEngine
from gym_resetting.learners.q_learner import QLearner
from gym_resetting.learners.q_settings import QSettings
from gym_resetting.learners.recording import Recorder
from gym_resetting.protocols import Protocol, Uses
from gym_resetting.wrappers.reset import ResetWrapper

if TYPE_CHECKING:
    from gym_resetting.backtrack.sweeping import SweepAids

AgentLike = str | Callable[..., Any]
# SB3, and some envs, draw from global generators, so threads of one worker must take turns.
_GLOBAL_GENERATORS = threading.Lock()


@dataclass(frozen=True)
class Job:
    """All that a worker needs, apart from a protocol and seeds. See `sweep` for most fields."""

    make_env: Callable[[], gym.Env]
    agent: AgentLike
    engine: str
    hyperparameters: dict[str, Any]
    schedule: Schedule
    target: Target
    records_return: bool
    aids: "SweepAids | None" = None
    set_state: StateSetter | None = None
    success: SuccessLike = None
    n_envs: int = 1
    test_policy: str = "greedy"
    quick: bool = False
    whole_tests: bool = False  # For experiments: a quick run whose evaluations are not cut short.

    def __getstate__(self) -> dict[str, Any]:  # Workers make what is cached for themselves.
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def stop_at(self) -> Target | None:
        """The target at which a run ends, in a quick sweep."""
        return self.target if self.quick else None

    @functools.cached_property
    def _env(self) -> gym.Env:
        with _GLOBAL_GENERATORS, GlobalStreams(0).in_use():
            return self.make_env()

    @functools.cached_property
    def _tabular(self) -> TabularEngine:
        model, settings = model_of(self._env, self.success), QSettings(**self.hyperparameters)
        assert model is not None
        return TabularEngine(model, settings, self.schedule, self.records_return, self.stop_at)

    def _compiled(self, protocol: Protocol) -> Compiled | None:
        if self.engine != "compiled" or (self.set_state and Uses.STATES in protocol.uses):
            return None
        rules = vars(self).setdefault("_rules", {})
        if protocol.label not in rules:
            rules[protocol.label] = try_to_compile(protocol.on_states(*numbered_states(self._env)))
        return rules[protocol.label]

    def is_compiled(self, protocol: Protocol) -> bool:
        """A protocol that Numba cannot compile runs on the plain counterpart."""
        return self._compiled(protocol) is not None

    def run(self, protocol: Protocol, seeds: Sequence[int]) -> Curves:
        """Train and evaluate one replicate for each seed."""
        if (rule := self._compiled(protocol)) is None:
            return Curves.join([self._run_in_python(protocol, seed) for seed in seeds])
        if self.agent == "q":
            return self._tabular.run(rule, seeds)
        car: Any = self._env.unwrapped
        settings = checked_settings(self.hyperparameters)
        return run_dqn(car, settings, self.schedule, rule, seeds, self.stop_at)

    def with_resets(self, env: gym.Env, protocol: Protocol) -> ResetWrapper:
        """Wrap an env as a replicate of this protocol has it."""
        if self.aids is not None and self.aids.serve(protocol):
            return self.aids.wrap(env, protocol, self.success)
        return ResetWrapper(env, protocol, set_state=self.set_state, success=self.success)

    def _run_in_python(self, protocol: Protocol, seed: int) -> Curves:
        run = self._run_q_learner if self.agent == "q" else self._run_sb3
        with _GLOBAL_GENERATORS, GlobalStreams(seed).in_use(), contextlib.ExitStack() as stack:

            def make() -> gym.Env:
                return stack.enter_context(contextlib.closing(self.make_env()))

            return run(make, protocol, seed, None if self.whole_tests else self.stop_at)

    def _run_q_learner(
        self, make: Callable[[], gym.Env], protocol: Protocol, seed: int, cut_at: Target | None
    ) -> Curves:
        bare, eval_env = make(), make()
        env, model = self.with_resets(bare, protocol), model_of(bare, self.success)
        learner = QLearner(env, **self.hyperparameters, seed=seed, eval_env=eval_env)
        how = self.schedule.rollouts, self.schedule.horizon, self.test_policy == "sampled", cut_at
        recorder = Recorder(self.schedule, [learner.tally], self.stop_at)
        while not recorder.finished:
            learner._train(recorder.steps_to_checkpoint, counting_search=True)
            front = math.nan if model is None else front_distance(learner.q_table, model)
            recorder.record_if_due(functools.partial(learner._evaluate, *how), front)
        if self.target.needs_goals:
            learner._eval_memory.ask_for_a_rule()
        return recorder.curves

    def _run_sb3(
        self, make: Callable[[], gym.Env], protocol: Protocol, seed: int, cut_at: Target | None
    ) -> Curves:
        from gym_resetting.sb3 import evaluation, replicate

        schedule, imitates = self.schedule, getattr(protocol, "imitates", False)
        needs_goals = self.target.needs_goals
        with replicate.one_thread():
            bare = [make() for _ in range(self.n_envs)]
            envs = [replicate.Tallied(self.with_resets(env, protocol)) for env in bare]
            eval_envs = [make() for _ in range(min(schedule.rollouts, evaluation.MOST_EVAL_ENVS))]
            evaluator = evaluation.Evaluator(
                eval_envs, self.success, self.test_policy == "sampled", seed
            )
            model = replicate.build_model(
                self.agent, self.hyperparameters, envs, seed, schedule.steps
            )
            curves = replicate.learning_curves(
                model, envs, evaluator, schedule, self.stop_at, cut_at, imitates, needs_goals
            )
        if needs_goals:
            evaluator.memory.ask_for_a_rule()
        return curves

    def sample_model(self, env: gym.Env) -> Any:
        """Build an SB3 model as a replicate would, only to look at it."""
        from gym_resetting.sb3.replicate import build_model

        # Its warnings would be about one copy of the env. Each replicate gives its own.
        with GlobalStreams(0).in_use(), warnings.catch_warnings(action="ignore"):
            return build_model(self.agent, self.hyperparameters, [env], 0, self.schedule.steps)
