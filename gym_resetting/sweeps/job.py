"""Running replicates, on whichever engine suits the env, the agent and the protocol."""

import contextlib
import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from gym_resetting.analysis.value_front import front_distance
from gym_resetting.backtrack.protocol import Backtrack
from gym_resetting.backtrack.routes.route import Route
from gym_resetting.backtrack.search.aim import Heuristic
from gym_resetting.backtrack.search.guide import Guide
from gym_resetting.backtrack.search.library import Aids
from gym_resetting.backtrack.wrapper import AidedWrapper
from gym_resetting.envs.mountain_car import MountainCarExtendedEnv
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
from gym_resetting.learners.q_learner import QLearner, QSettings
from gym_resetting.learners.recording import Recorder
from gym_resetting.protocols import Protocol, Uses
from gym_resetting.wrappers.reset import ResetWrapper

AgentLike = str | Callable[..., Any]

# SB3, and some envs, draw from global generators, so threads of one worker must take turns.
_GLOBAL_GENERATORS = threading.Lock()


class Imitating(Backtrack):
    """`backtrack` with `ImitateRoutesCallback`, as a row of its own in an experiment's sweep."""

    def __str__(self) -> str:
        return "backtrack+imitation"


@dataclass(frozen=True)
class Job:
    """All that a worker needs, apart from a protocol and seeds."""

    make_env: Callable[[], gym.Env]
    agent: AgentLike
    engine: str
    hyperparameters: dict[str, Any]
    schedule: Schedule
    records_return: bool
    needs_goals: bool = False  # Whether the target depends on what counts as a success.
    set_state: StateSetter | None = None
    success: SuccessLike = None
    n_envs: int = 1
    sampled_tests: bool = False
    stop_at: Target | None = None  # The target, in a quick sweep.
    whole_tests: bool = False
    routes: tuple[Route, ...] = ()
    guide: Guide | None = None
    aim: str = "auto"
    heuristic: Heuristic | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def _env(self) -> gym.Env:
        with _GLOBAL_GENERATORS, GlobalStreams(0).in_use():
            return self.make_env()

    @functools.cached_property
    def _tabular(self) -> TabularEngine:
        model, settings = model_of(self._env, self.success), QSettings(**self.hyperparameters)
        assert model is not None
        return TabularEngine(model, settings, self.schedule, self.records_return, self.stop_at)

    @functools.cached_property
    def _rules(self) -> dict[str, Compiled | None]:
        return {}

    def _compiled(self, protocol: Protocol) -> Compiled | None:
        if self.engine != "compiled" or (self.set_state and Uses.STATES in protocol.uses):
            return None
        if protocol.label not in self._rules:
            bound = protocol.on_states(*numbered_states(self._env))
            self._rules[protocol.label] = try_to_compile(bound)
        return self._rules[protocol.label]

    def is_compiled(self, protocol: Protocol) -> bool:
        """A protocol that Numba cannot compile runs on the plain counterpart."""
        return self._compiled(protocol) is not None

    def run(self, protocol: Protocol, seeds: Sequence[int]) -> Curves:
        if (rule := self._compiled(protocol)) is None:
            run = self._run_q_learner if self.agent == "q" else self._run_sb3
            with _GLOBAL_GENERATORS:
                return Curves.join([run(protocol, seed) for seed in seeds])
        if self.agent == "q":
            return self._tabular.run(rule, seeds)
        car, settings = self._env.unwrapped, checked_settings(self.hyperparameters)
        assert isinstance(car, MountainCarExtendedEnv)
        return run_dqn(car, settings, self.schedule, rule, seeds, self.stop_at)

    def with_resets(self, env: gym.Env, protocol: Protocol) -> ResetWrapper:
        is_aided = self.routes or self.guide or self.heuristic or self.aim != "auto"
        if is_aided and isinstance(protocol, Backtrack):
            return _AidedWrapper(env, protocol, self)
        return ResetWrapper(env, protocol, set_state=self.set_state, success=self.success)

    @property
    def _tested_for(self) -> Target | None:
        return None if self.whole_tests else self.stop_at

    def _make(self, count: int, stack: contextlib.ExitStack) -> list[gym.Env]:
        return [stack.enter_context(contextlib.closing(self.make_env())) for _ in range(count)]

    def _run_q_learner(self, protocol: Protocol, seed: int) -> Curves:
        with GlobalStreams(seed).in_use(), contextlib.ExitStack() as stack:
            bare, test_env = self._make(2, stack)
            env, model = self.with_resets(bare, protocol), model_of(bare, self.success)
            learner = QLearner(env, **self.hyperparameters, seed=seed, eval_env=test_env)
            how = (
                self.schedule.rollouts,
                self.schedule.horizon,
                self.sampled_tests,
                self._tested_for,
            )
            recorder = Recorder(self.schedule, [learner.tally], self.stop_at)
            while not recorder.finished:
                learner._train(recorder.steps_to_checkpoint, counting_search=True)
                front = math.nan if model is None else front_distance(learner.q_table, model)
                recorder.record_if_due(functools.partial(learner._test, *how), front)
            if self.needs_goals:
                learner._test_memory.ask_for_a_rule()
            return recorder.curves

    def _run_sb3(self, protocol: Protocol, seed: int) -> Curves:
        from gym_resetting.sb3 import evaluation, replicate

        schedule = self.schedule
        with GlobalStreams(seed).in_use(), replicate.one_thread(), contextlib.ExitStack() as stack:
            bare = self._make(self.n_envs, stack)
            envs = [replicate.Tallied(self.with_resets(env, protocol)) for env in bare]
            test_envs = self._make(min(schedule.rollouts, evaluation.MOST_TEST_ENVS), stack)
            tester = evaluation.Tester(test_envs, self.success, self.sampled_tests, seed)
            model = replicate.build_model(
                self.agent, self.hyperparameters, envs, seed, schedule.steps
            )
            imitates = isinstance(protocol, Imitating)
            curves = replicate.learning_curves(
                model, envs, tester, schedule, self.stop_at, self._tested_for, imitates
            )
            if self.needs_goals:
                tester.memory.ask_for_a_rule()
            return curves


class _AidedWrapper(AidedWrapper):
    """As `BacktrackWrapper`, but for any subclass of `Backtrack`."""

    def __init__(self, env: gym.Env, protocol: Backtrack, job: Job) -> None:
        self._aids = Aids.checked(
            job.routes or None, job.guide, None, None, None, job.aim, job.heuristic
        )
        super().__init__(env, protocol, success=job.success)
