"""Reset-free random episodes for `advise`, on all cores and within a budget of steps or time."""

import contextlib
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import joblib
import numpy as np

from gym_resetting import _progress
from gym_resetting._machine import default_workers
from gym_resetting.analysis.advising.from_samples import Runs
from gym_resetting.analysis.first_passage.sampled import GOAL, STOPPED, walk_episode
from gym_resetting.spaces.action_masks import RandomPolicy
from gym_resetting.spaces.randomness import GlobalStreams
from gym_resetting.stack.inner_wrappers import reset_afresh
from gym_resetting.success.rule import ReportingWatch, SuccessLike
from gym_resetting.sweeps.code_for_workers import packed, unpacked
from gym_resetting.sweeps.workers import worker_processes

DEFAULT_STEPS, DEFAULT_SECONDS = 5_000_000, 50.0
_FEWEST_RUNS = 50
_ENOUGH_SUCCESSES = 20_000
_WORTH_PROCESSES = 6.0  # Seconds of work.
_PROCESS_BYTES = 2**28
_ACTIONS_BETWEEN_LOOKS = 256


class Rollouts(NamedTuple):
    make_env: Callable[[], gym.Env]
    success: SuccessLike
    time_limit: int | None
    seconds_per_step: float


class _Share(NamedTuple):
    """One stream's part of the work. With a budget of steps, workers change no result."""

    seed: tuple[int, int]
    steps: int
    successes: int
    longest_run: int
    seconds: float


def collect(
    plan: Rollouts, budget: int | None, seed: int, workers: int | None, progress: bool
) -> tuple[Runs, bool]:
    """The runs, and whether they need a rule for success to tell goals from dead ends."""
    steps, workers = budget or DEFAULT_STEPS, workers or default_workers(_PROCESS_BYTES)
    work: Rollouts | bytes = plan
    if workers > 1 and steps * plan.seconds_per_step > _WORTH_PROCESSES:
        with contextlib.suppress(ValueError):  # An env that cannot be sent runs here.
            work = packed(plan)
    workers = workers if isinstance(work, bytes) else 1
    # A stream's last run is cut short, so streams must be long beside an episode.
    streams = int(np.clip(steps // (_FEWEST_RUNS * (plan.time_limit or steps)), 4, 64))
    seconds, longest = np.inf, max(1, steps // _FEWEST_RUNS)
    if budget is None and steps * plan.seconds_per_step > DEFAULT_SECONDS * workers / 2:
        streams, seconds = workers, DEFAULT_SECONDS
        longest = min(longest, int(seconds * workers / plan.seconds_per_step / _FEWEST_RUNS) + 1)
    longest = max(longest, plan.time_limit or 0)
    shares = [
        _Share(
            (seed, index),
            (steps + index) // streams,
            _ENOUGH_SUCCESSES // streams,
            longest,
            seconds,
        )
        for index in range(streams)
    ]
    sizes = [1.0] * streams
    text = "Random rollouts: {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}]"
    with (
        _progress.Bar(sizes, 0, progress, bar_format=text, delay=2) as bar,
        worker_processes(),
    ):
        parts = joblib.Parallel(min(workers, streams))(
            joblib.delayed(_walk)(work, share, bar.slot(index))
            for index, share in enumerate(shares)
        )
    times, endings = np.array([run for part, _ in parts for run in part], int).reshape(-1, 2).T
    needs_a_rule = GOAL not in endings and any(needs for _, needs in parts)
    return Runs(times.astype(float), endings), needs_a_rule


def _walk(
    work: Rollouts | bytes, share: _Share, slot: _progress.Slot | None
) -> tuple[list[tuple[int, int]], bool]:
    began, rng = time.monotonic(), np.random.default_rng(share.seed)
    plan = unpacked(work) if isinstance(work, bytes) else work
    runs: list[tuple[int, int]] = []
    taken = goals = stopped = finished_steps = 0

    def counted_policy(observation: Any, info: Mapping[str, Any]) -> Any:
        """It moves the progress bar too."""
        nonlocal taken
        taken += 1
        if taken % _ACTIONS_BETWEEN_LOOKS == 0:
            used = (time.monotonic() - began) / share.seconds
            _progress.meter()[0] = max(taken / share.steps, goals / share.successes, used)
        return policy(observation, info)

    with (
        _progress.reporting_to(slot),
        GlobalStreams(int(rng.integers(2**63))).in_use(),
        contextlib.closing(plan.make_env()) as env,
    ):
        watch, policy = ReportingWatch(env, plan.success), RandomPolicy(env, rng)
        start = reset_afresh(env, int(rng.integers(2**31)))
        while taken < share.steps and goals < share.successes:
            left = share.seconds - (time.monotonic() - began)
            if left <= 0:
                break
            # Where most runs end, the rest are followed further: the answer rests on that tail.
            finished = len(runs) - stopped
            patience = 12 * finished_steps // finished if finished > 3 * stopped else 0
            horizon = min(max(share.longest_run, patience), share.steps - taken)
            horizon = int(min(horizon, left / plan.seconds_per_step + 1))
            steps, ending = walk_episode(env, watch, counted_policy, start, horizon)
            runs.append((steps, ending))
            goals, stopped = goals + (ending == GOAL), stopped + (ending == STOPPED)
            finished_steps += steps * (ending != STOPPED)
            start = env.reset()
        _progress.meter()[0] = 1
    return runs, watch.memory.needs_a_rule
