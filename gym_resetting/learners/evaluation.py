"""Evaluation episodes: from the env's own start, with a horizon, and without resets."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gym_resetting import _checks
from gym_resetting.interop.inner_wrappers import reset_afresh
from gym_resetting.interop.success import SuccessWatch
from gym_resetting.interop.values import reward_number
from gym_resetting.learners.curves import Curves
from gym_resetting.wrappers.order import reset_wrappers

METRICS = ("test_steps", "test_return", "test_success")
TEST_POLICIES = ("greedy", "sampled")


@dataclass(frozen=True)
class Target:
    """At most `threshold` evaluation steps, or at least that return or that share of successes.

    `needs_success` is for a return that an episode could reach merely by being cut short.
    """

    metric: str
    threshold: float
    needs_success: bool = False

    @property
    def needs_goals(self) -> bool:
        """Whether it depends on what counts as a success."""
        return self.metric != "test_return" or self.needs_success

    def values(self, curves: Curves) -> np.ndarray:
        return curves.arrays()[self.metric]

    def is_met(self, values: np.ndarray) -> np.ndarray:
        threshold = np.float32(self.threshold)  # Curves are float32, so an equal value is equal.
        return values <= threshold if self.metric == "test_steps" else values >= threshold

    def is_met_by(self, curves: Curves) -> np.ndarray:
        met = self.is_met(self.values(curves))
        return met & (curves.test_success == 1) if self.needs_success else met

    def most_failures(self, rollouts: int) -> int:
        """How many of an evaluation's episodes may reach no goal."""
        if self.metric != "test_success":
            return 0 if self.needs_success else rollouts
        shares = (np.arange(rollouts + 1) / rollouts).astype(np.float32)
        return int(self.is_met(shares).sum()) - 1

    @property
    def most_steps(self) -> float:
        """How many steps an evaluation's episodes may take on average."""
        return self.threshold if self.metric == "test_steps" else math.inf

    def as_json(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if value is not False}

    def __str__(self) -> str:
        if self.metric == "test_success":
            return f"at least {self.threshold:.0%} of test episodes succeed"
        bound = "at most" if self.metric == "test_steps" else "at least"
        also = ", with every episode at a goal within the horizon" if self.needs_success else ""
        return f"{self.metric.replace('_', ' ')} {bound} {self.threshold:.4g}{also}"


NO_TARGET = Target("test_return", -math.inf)  # It needs whole episodes, and any will do.


class Evaluation(NamedTuple):
    """Means over the evaluation episodes. One with no success counts as `horizon` steps."""

    test_steps: float
    test_return: float
    success_rate: float

    def scalars(self) -> dict[str, float]:
        """The means, by their TensorBoard tags."""
        return {f"eval/{name}": value for name, value in self._asdict().items()}


class Episode:
    """An evaluation episode, which begins as it is made."""

    def __init__(self, env: gym.Env, watch: SuccessWatch, seed: int) -> None:
        self.env, self.watch, self.steps, self.total = env, watch, 0, 0.0
        self.passage: int | None = None  # The step of its first success.
        self.memory: Any = None  # For a recurrent policy.
        self.observation, self.info = reset_afresh(env, seed)
        watch.begin()

    def step(self, action: Any) -> bool:
        """Take an action, or None if none is legal. Return whether the episode has ended."""
        if action is None:
            return True
        watch = self.watch
        self.observation, reward, terminated, truncated, self.info = watch.step(self.env, action)
        self.steps += 1
        self.total += reward_number(reward)
        is_plain = not (terminated or watch.listens or watch.rule)
        if is_plain and watch.rules_out(reward, self.info):
            return truncated
        if watch.sees(self.observation, reward, terminated, self.info):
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

    With `only_for`, nothing is spent that this target does not need: an evaluation that can no
    longer meet it stops, and is unknown.
    """
    rollouts, horizon = _checks.integer("rollouts", rollouts), _checks.integer("horizon", horizon)
    target = only_for or NO_TARGET
    spare_failures = target.most_failures(rollouts)
    spare_steps = target.most_steps * rollouts * (1 + 1e-6)  # With a margin for rounding.
    free, running, results = list(envs)[::-1], list[Episode](), list[Evaluation]()
    with contextlib.ExitStack() as stack:
        for wrapper in [w for env, _ in envs for w in reset_wrappers(env) if not w._clock.paused]:
            wrapper.pause_resets()
            stack.callback(wrapper.pause_resets, False)
        while len(results) < rollouts:
            if spare_failures < 0 or spare_steps < 0:
                return Evaluation(math.nan, math.nan, math.nan)
            # If these all fail the target is missed, so more at once could only be wasted.
            while free and len(running) < min(rollouts - len(results), spare_failures + 1):
                running.append(Episode(*free.pop(), int(rng.integers(2**31))))
            episodes, running = running, []
            for episode, action in zip(episodes, act(episodes), strict=True):
                spare_steps -= episode.passage is None
                ended = episode.step(action) or episode.steps == horizon
                if not ended and (episode.passage is None or target.metric == "test_return"):
                    running.append(episode)
                    continue
                if episode.passage is None:
                    spare_failures -= 1
                    spare_steps -= horizon - episode.steps
                total = episode.total if ended else math.nan
                results.append(Evaluation(episode.passage or horizon, total, bool(episode.passage)))
                free.append((episode.env, episode.watch))
    return Evaluation(*np.mean(results, axis=0).tolist())
