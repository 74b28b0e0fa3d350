"""Test episodes: from the env's own start, with a horizon, and without resets."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gym_resetting import _checks
from gym_resetting.learners.target import Target
from gym_resetting.spaces.values import reward_number
from gym_resetting.stack.inner_wrappers import reset_afresh
from gym_resetting.success.rule import SuccessWatch
from gym_resetting.wrappers.order import reset_wrappers


class Evaluation(NamedTuple):
    """Means over the test episodes. One with no success counts as `horizon` steps."""

    test_steps: float
    test_return: float
    success_rate: float


TEST_POLICIES = ("greedy", "sampled")
UNKNOWN = Evaluation(math.nan, math.nan, math.nan)


@dataclass
class Episode:
    env: gym.Env
    watch: SuccessWatch
    observation: Any = None
    info: dict[str, Any] = field(default_factory=dict)
    memory: Any = None  # For a recurrent policy.
    steps: int = 0
    total: float = 0.0
    passage: int | None = None  # The step of its first success.

    def begin(self, seed: int) -> None:
        self.observation, self.info = reset_afresh(self.env, seed)
        self.watch.begin()

    def step(self, action: Any) -> bool:
        """Returns whether the episode has ended, as it has where no action is legal."""
        if action is None:
            return True
        step = self.watch.step(self.env, action)
        self.observation, reward, terminated, truncated, self.info = step
        self.steps, self.total = self.steps + 1, self.total + reward_number(reward)
        if self.watch.sees(self.observation, reward, terminated, self.info):
            self.passage = self.steps
        return terminated or truncated


def evaluate(
    envs: Sequence[tuple[gym.Env, SuccessWatch]],
    act: Callable[[list[Episode]], Sequence[Any]],
    rollouts: int,
    horizon: int,
    rng: np.random.Generator,
    only_for: Target | None = None,
) -> Evaluation:
    """Run episodes side by side, one in each env, so that the policy acts on a batch.

    With `only_for`, nothing is spent that this target does not need: a test that can no longer
    meet it stops, and is unknown.
    """
    rollouts, horizon = _checks.integer("rollouts", rollouts), _checks.integer("horizon", horizon)
    spare_failures = only_for.most_failures(rollouts) if only_for else rollouts
    spare_steps = only_for.most_steps(rollouts) if only_for else math.inf
    needs_return = only_for is None or only_for.metric == "test_return"
    free, results = list(envs)[::-1], list[Evaluation]()
    running: list[Episode] = []
    with resets_paused([env for env, _ in envs]):
        while len(results) < rollouts:
            # If these all fail the test is lost, so more at once could only be wasted.
            while free and len(running) < min(rollouts - len(results), spare_failures + 1):
                running.append(Episode(*free.pop()))
                running[-1].begin(int(rng.integers(2**31)))
            episodes, running = running, []
            for episode, action in zip(episodes, act(episodes), strict=True):
                spare_steps -= episode.passage is None
                ended = episode.step(action)
                if not (
                    ended or episode.steps == horizon or (episode.passage and not needs_return)
                ):
                    running.append(episode)
                    continue
                if episode.passage is None:
                    spare_failures -= 1
                    spare_steps -= horizon - episode.steps
                total = episode.total if ended or episode.steps == horizon else math.nan
                results.append(Evaluation(episode.passage or horizon, total, bool(episode.passage)))
                free.append((episode.env, episode.watch))
            if len(results) < rollouts and (spare_failures < 0 or spare_steps < 0):
                return UNKNOWN
    return Evaluation(*np.mean(results, axis=0).tolist())


@contextlib.contextmanager
def resets_paused(envs: Sequence[gym.Env]) -> Iterator[None]:
    wrappers = [wrapper for env in envs for wrapper in reset_wrappers(env)]
    running = [wrapper for wrapper in wrappers if not wrapper._clock.paused]
    for wrapper in running:
        wrapper.pause_resets()
    try:
        yield
    finally:
        for wrapper in running:
            wrapper.pause_resets(False)
