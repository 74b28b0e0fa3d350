"""Running replicates, on whichever engine suits the env, the agent and the protocol."""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from gym_resetting.analysis.value_front import front_distance
from gym_resetting.engines.clock import can_compile
from gym_resetting.engines.dqn import run_dqn
from gym_resetting.engines.dqn_settings import checked_settings
from gym_resetting.engines.tabular import TabularEngine
from gym_resetting.envs.inspection import state_count
from gym_resetting.envs.models import model_of, require_model
from gym_resetting.envs.mountain_car import MountainCarExtendedEnv
from gym_resetting.learners.curves import Curves, Schedule
from gym_resetting.learners.q_learner import QLearner, QSettings
from gym_resetting.protocols import Protocol
from gym_resetting.wrappers.reset import ResetWrapper
from gym_resetting.wrappers.setters import StateSetter

AgentLike = str | Callable[..., Any]

# SB3, and some envs, draw from global generators, so threads of one worker must take turns.
_GLOBAL_GENERATORS = threading.Lock()


@dataclass(frozen=True)
class Job:
    """All that a worker needs, apart from a protocol and seeds."""

    make_env: Callable[[], gym.Env]
    agent: AgentLike
    engine: str
    hyperparameters: dict[str, Any]
    schedule: Schedule
    records_return: bool
    set_state: StateSetter | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def _env(self) -> gym.Env:
        return self.make_env()

    @functools.cached_property
    def _tabular(self) -> TabularEngine:
        settings = QSettings(**self.hyperparameters)
        return TabularEngine(require_model(self._env), settings, self.schedule, self.records_return)

    def is_compiled(self, protocol: Protocol) -> bool:
        """A protocol that Numba cannot compile runs on the plain counterpart."""
        if self.engine != "compiled" or (self.set_state and protocol.sets_state):
            return False
        return can_compile(protocol.on_states(state_count(self._env)))

    def run(self, protocol: Protocol, seeds: Sequence[int]) -> Curves:
        if not self.is_compiled(protocol):
            with _GLOBAL_GENERATORS:
                return Curves.join([self._run_in_python(protocol, seed) for seed in seeds])
        if self.agent == "q":
            return self._tabular.run(protocol, seeds)
        car = self._env.unwrapped
        assert isinstance(car, MountainCarExtendedEnv)
        return run_dqn(car, checked_settings(self.hyperparameters), self.schedule, protocol, seeds)

    def _run_in_python(self, protocol: Protocol, seed: int) -> Curves:
        with (
            contextlib.closing(self.make_env()) as bare,
            contextlib.closing(self.make_env()) as test,
        ):
            env = ResetWrapper(bare, protocol, set_state=self.set_state)
            if self.agent == "q":
                learner = QLearner(env, **self.hyperparameters, seed=seed, eval_env=test)
                return _q_learning_curves(learner, self.schedule)
            from gym_resetting.sb3.replicate import learning_curves  # Needs torch.

            return learning_curves(self.agent, self.hyperparameters, env, test, self.schedule, seed)


def _q_learning_curves(learner: QLearner, schedule: Schedule) -> Curves:
    curves, model = Curves.blank(1, schedule.n_checkpoints), model_of(learner.env)
    for at in range(schedule.n_checkpoints):
        test = learner.learn(schedule.eval_every).evaluate(schedule.rollouts, schedule.horizon)
        curves.test_steps[0, at], curves.test_return[0, at] = test.test_steps, test.test_return
        curves.episodes[0, at] = learner.tally.goals
        if model is not None:
            curves.front[0, at] = front_distance(learner.q_table, model)
    return curves
