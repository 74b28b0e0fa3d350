"""The random walker stepped through an env, for when there is no model."""

import contextlib
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import gymnasium as gym
import joblib
import numpy as np

from gym_resetting import _memory, _progress
from gym_resetting.analysis.policy import BiasedPolicy
from gym_resetting.interop.actions import RandomPolicy
from gym_resetting.interop.inner_wrappers import ResetResult, reset_afresh
from gym_resetting.interop.randomness import GlobalStreams
from gym_resetting.interop.success import ASK_FOR_A_RULE, ReportingWatch, SuccessLike
from gym_resetting.interop.workers import packed, unpacked, worker_processes
from gym_resetting.interop.wrappers import numbered_states

GOAL, FAILED, STOPPED = range(3)  # How a run ends.
_DEFAULT_STEPS, _DEFAULT_SECONDS = 5_000_000, 50.0
_FEWEST_RUNS = 50
_ENOUGH_SUCCESSES = 20_000
_WORTH_PROCESSES = 6.0  # Seconds of work.
_MOST_COUNTED_STATES = 2**24
_PROCESS_BYTES = 2**28
_BAR = "Random rollouts: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}]"


class RandomWalk:
    """Randomly drawn legal actions in one env.

    Attributes:
        visits: The moves that began in each state, once `count_visits` has found states.
        goals: The states in which searches ended, likewise.
    """

    def __init__(
        self,
        env: gym.Env,
        success: SuccessLike,
        rng: np.random.Generator,
        policy: np.ndarray | None = None,
    ) -> None:
        self.env, self.watch, self.draws, self.resets = env, ReportingWatch(env, success), 0, 0
        self._policy = RandomPolicy(env, rng) if policy is None else BiasedPolicy(env, rng, policy)
        self.visits: np.ndarray | None = None
        self.goals: list[int] = []
        self._n_states, self._first_state = numbered_states(env)

    def count_visits(self) -> None:
        if self._n_states and self._n_states <= _MOST_COUNTED_STATES:
            self.visits = np.zeros(self._n_states)

    def episode(self, start: ResetResult, horizon: int) -> tuple[int, int]:
        """Walk from `start`, through any resets. Returns the steps and the ending."""
        self.watch.begin()
        observation, info = start
        for step in range(1, horizon + 1):
            self.draws += 1
            if (action := self._policy(observation, info or {})) is None:
                return max(step - 1, 1), FAILED
            if self.visits is not None:
                self.visits[observation - self._first_state] += 1
            observation, reward, terminated, truncated, info = self.watch.step(self.env, action)
            if self.watch.sees(observation, reward, terminated, info):
                self.goals += [] if self.visits is None else [int(observation)]
                return step, GOAL
            if terminated or truncated:
                if terminated or not info.get("was_reset"):
                    return step, FAILED
                observation, info = self.env.reset()
                self.watch.forget_return()
                self.resets += 1
        return horizon, STOPPED

    def passage_time(self, horizon: int, seed: int, reset_cost: int) -> float:
        """The steps to a goal, through any number of failed episodes; infinite past `horizon`."""
        start, taken, self.resets = reset_afresh(self.env, seed), 0, 0
        while taken < horizon:
            steps, ending = self.episode(start, horizon - taken)
            taken += steps
            if ending == GOAL:
                return taken + reset_cost * self.resets
            start = self.env.reset()
        return math.inf


class Rollouts(NamedTuple):
    """Reset-free episodes of an env, in streams that can run in other processes."""

    make_env: Callable[[], gym.Env]
    success: SuccessLike
    time_limit: int | None
    seconds_per_step: float
    policy: np.ndarray | None

    def collect(
        self, budget: int | None, seed: int, workers: int | None, progress: bool
    ) -> np.ndarray:
        """The steps of each run, and its ending. With a budget, workers change no result."""
        steps = budget or _DEFAULT_STEPS
        workers = workers or _memory.default_workers(_PROCESS_BYTES)
        work: Rollouts | bytes = self
        if workers > 1 and steps * self.seconds_per_step > _WORTH_PROCESSES:
            with contextlib.suppress(ValueError):  # An env that cannot be sent runs here.
                work = packed(self)
        workers = workers if isinstance(work, bytes) else 1
        # A stream's last run is cut short, so streams must be long beside an episode.
        streams = int(np.clip(steps // (_FEWEST_RUNS * (self.time_limit or steps)), 4, 64))
        seconds, longest = math.inf, max(1, steps // _FEWEST_RUNS)
        in_time = _DEFAULT_SECONDS * workers / self.seconds_per_step
        if budget is None and steps > in_time / 2:
            streams, seconds = workers, _DEFAULT_SECONDS
            longest = min(longest, int(in_time / _FEWEST_RUNS) + 1)
        limits = _ENOUGH_SUCCESSES // streams, seconds, max(longest, self.time_limit or 0)
        bar = _progress.Bar([1.0] * streams, 0, progress, bar_format=_BAR, delay=2)
        with bar, worker_processes():
            parts = joblib.Parallel(min(workers, streams))(
                joblib.delayed(_stream)(
                    work, (seed, index), bar.slot(index), (steps + index) // streams, *limits
                )
                for index in range(streams)
            )
        runs = np.array([run for part, _ in parts for run in part], int).reshape(-1, 2).T
        if GOAL not in runs[1] and any(needs_a_rule for _, needs_a_rule in parts):
            raise ValueError(ASK_FOR_A_RULE)
        return runs


def _stream(
    work: Rollouts | bytes,
    seed: tuple[int, int],
    slot: _progress.Slot | None,
    steps: int,
    successes: int,
    seconds: float,
    longest_run: int,
) -> tuple[list[tuple[int, int]], bool]:
    """Runs up to the first of the three limits, and whether they need a rule for success."""
    began, rng = time.monotonic(), np.random.default_rng(seed)
    plan = unpacked(work) if isinstance(work, bytes) else work
    runs: list[tuple[int, int]] = []
    goals = stopped = finished_steps = 0
    with (
        _progress.reporting_to(slot),
        GlobalStreams(int(rng.integers(2**63))).in_use(),
        contextlib.closing(plan.make_env()) as env,
    ):
        walk = RandomWalk(env, plan.success, rng, plan.policy)
        start = reset_afresh(env, int(rng.integers(2**31)))
        while True:
            spent = time.monotonic() - began
            done = max(walk.draws / steps if steps else 1, goals / successes, spent / seconds)
            _progress.meter()[0] = done
            if done >= 1:
                return runs, walk.watch.memory.needs_a_rule
            # Where most runs end, the rest are followed further: the answer rests on that tail.
            finished = len(runs) - stopped
            patience = 12 * finished_steps // finished if finished > 3 * stopped else 0
            left = min(steps - walk.draws, (seconds - spent) / plan.seconds_per_step + 1)
            length, ending = walk.episode(start, int(min(max(longest_run, patience), left)))
            runs.append((length, ending))
            goals, stopped = goals + (ending == GOAL), stopped + (ending == STOPPED)
            finished_steps += length * (ending != STOPPED)
            start = env.reset()
