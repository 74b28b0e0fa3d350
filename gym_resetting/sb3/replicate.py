"""One SB3 replicate of a sweep."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import gymnasium as gym
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback

from gym_resetting.learners.curves import Curves, Schedule
from gym_resetting.learners.evaluation import Evaluation
from gym_resetting.learners.logs import Tally
from gym_resetting.learners.recording import Recorder
from gym_resetting.learners.target import Target
from gym_resetting.sb3.imitation import ImitateRoutesCallback
from gym_resetting.sb3.testing import Tester
from gym_resetting.wrappers.reset import ResetWrapper


class Tallied(gym.Wrapper):
    """Tallies steps before SB3 resets the env or scales anything."""

    def __init__(self, env: ResetWrapper) -> None:
        super().__init__(env)
        self.tally = Tally(env, env.success_rule)

    def step(self, action: Any) -> Any:
        return self.tally.step(self.env, action)


class _AtCheckpoints(BaseCallback):
    """Tests the model at each checkpoint, and stops it when the curves are done."""

    def __init__(self, recorder: Recorder, test: Callable[[], Evaluation]) -> None:
        super().__init__()
        self._recorder, self._test = recorder, test

    def _on_step(self) -> bool:
        self._recorder.record_if_due(self._test)
        return not self._recorder.finished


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
    tester: Tester,
    schedule: Schedule,
    stop_at: Target | None,
    tested_for: Target | None,
    imitates: bool,
) -> Curves:
    """Train a model, and test it on the schedule."""
    recorder = Recorder(schedule, [env.tally for env in envs], stop_at)

    def test() -> Evaluation:
        # A greedy policy may always fall at the same step. Training shows that the task is to last.
        tester.memory.own.lengths_vary |= any(env.tally.memory.own.lengths_vary for env in envs)
        return tester.test(model, schedule.rollouts, schedule.horizon, tested_for)

    teachers = [ImitateRoutesCallback()] if imitates else []
    model.learn(schedule.steps, [_AtCheckpoints(recorder, test), *teachers])
    return recorder.curves
