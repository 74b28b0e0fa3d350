"""`advise`: whether resetting shortens the search, before any training."""

import ast
import contextlib
import dataclasses
import math
import shlex
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import joblib
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from gym_resetting import _checks, _progress, plots
from gym_resetting._checks import default_workers
from gym_resetting._interrupts import obeying_ctrl_c
from gym_resetting.analysis import best_rate
from gym_resetting.analysis.best_rate import Runs, SearchAdvice, advise_from_model
from gym_resetting.analysis.passage import GOAL, STOPPED, walk_episode
from gym_resetting.interop.actions import RandomPolicy
from gym_resetting.interop.copies import copy_for_evaluation
from gym_resetting.interop.inner_wrappers import reset_afresh
from gym_resetting.interop.naming import EnvLike, WrapperLike, factory_for, listed_wrappers
from gym_resetting.interop.randomness import GlobalStreams
from gym_resetting.interop.success import (
    ASK_FOR_A_RULE,
    ReportingWatch,
    SuccessLike,
    checked_success,
)
from gym_resetting.interop.tabular import model_of
from gym_resetting.interop.trial_walk import trial_walk
from gym_resetting.interop.workers import packed, unpacked, worker_processes
from gym_resetting.interop.wrappers import time_limit
from gym_resetting.protocols.base import format_number
from gym_resetting.wrappers.order import reset_wrappers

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


@dataclasses.dataclass(frozen=True, repr=False)
class Advice(SearchAdvice):
    """What `advise` found. Printing it gives the answer in words."""

    search_arguments: str = dataclasses.field(default="ENV", repr=False, compare=False)

    @property
    def code(self) -> str | None:
        """The line to paste, if resetting helps."""
        if not self.rate:
            return None
        rate = format_number(self.rate)
        return f"env = gym_resetting.StochasticResetWrapper(env, rate={rate})"

    def plot(self, ax: Axes | None = None) -> Axes:
        return plots.plot_advice(self, ax)

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values. JSON has no infinity, so an unbounded speedup is None."""
        values = {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.repr}
        values = {name: None if value == math.inf else value for name, value in values.items()}
        unbounded = self.speedup == math.inf
        return values | {"unbounded": unbounded, "predicts": "search", "code": self.code}

    def __str__(self) -> str:
        basis = "Exact, from the env's model"
        if not self.exact:
            steps = "" if self.steps is None else f" ({self.steps:,} steps)"
            basis = f"From {self.successes:,} successes in {self.runs:,} runs{steps}"
        caveat = "This predicts random search, not learning: a sweep measures that."
        rule = [] if self.success is None else [f"Success: {self.success}."]
        return "\n".join([*self._answer(), *rule, f"{basis}. {caveat}"])

    def __repr__(self) -> str:
        speedup = None if self.speedup is None else float(f"{self.speedup:.3g}")
        return (
            f"Advice(helps={self.helps}, rate={self.rate}, period={self.period}, speedup={speedup})"
        )

    def _answer(self) -> list[str]:
        if self.helps:
            lines = [f"Yes: at rate {self.rate:g}, {self._gain()}."]
            if self.period:
                finite = self.period_speedup != math.inf
                size = f" ({self.period_speedup:.2f} times)" if finite else ""
                lines.append(f"The best sharp period is {self.period}{size}.")
            return [*lines, f"\n    {self.code}\n"]
        if self.exact:
            return ["No: resetting does not speed up the search."]
        if self.helps is False:
            return [f"No: no rate gains more than {self.speedup_high:.2f} times (95%)."]
        if self.speedup_high is None:
            return [
                f"Cannot tell: that takes {best_rate.FEWEST_SUCCESSES} successes. Check the "
                "success rule, or raise the budget. Where random actions seldom succeed, try the "
                "protocol 'backtrack'. This shows whether it can find a way:",
                f"\n    gym-resetting search {self.search_arguments}\n",
            ]
        room = f"a gain of up to {self.speedup_high:.2f} times"
        if self.speedup_high == math.inf:
            room = "any gain, since the longest searches were not seen to end"
        return [f"Cannot tell: no rate shows a clear gain, but the data allow {room}."]

    def _gain(self) -> str:
        low, high = self.speedup_low, self.speedup_high
        if self.speedup == math.inf:
            bound = "" if low == math.inf else f" (speedup over {low:.2f})"
            return f"the search ends; without resets it may never end{bound}"
        spread = f"at least {low:.2f}" if high == math.inf else f"{low:.2f} to {high:.2f}"
        return f"the search is {self.speedup:.2f} times as fast" + f" (95%: {spread})" * (
            not self.exact
        )


def advise(
    env: EnvLike | ArrayLike | None = None,
    *,
    times: ArrayLike | None = None,
    censored: ArrayLike | None = None,
    budget: int | None = None,
    seed: int = 0,
    progress: bool = False,
    env_kwargs: Mapping[str, Any] | None = None,
    wrappers: Iterable[WrapperLike] = (),
    success: SuccessLike = None,
    workers: int | None = None,
) -> Advice:
    """Predict whether resetting shortens a random walker's mean search, and the best rate for it.

    An episode of length N, with q = 1 - r, gives a mean search of
    `q (1 - E[q^N]) / (r E[q^N; success])` at the rate r. That is corrected for a time limit, which
    counts on across resets. Stopped runs enter by the Kaplan-Meier estimate, and the interval
    assumes nothing about their unseen part, so it is wide and may have no upper end. It is a 99%
    bootstrap interval, reported as 95%, because the rate is chosen by looking at it.

    Args:
        env: An env, its name or a function that makes it. The answer is exact with a tabular
            model, and otherwise comes from random rollouts.
        times: In place of `env`, reset-free passage times in steps. They may also come first.
        censored: For each time, True if that run was stopped before it reached a goal.
        budget: The most env steps that the rollouts may take. By default five million, or as many
            as fit into a minute. Give a number for an answer that repeats exactly.
        seed: Seeds the rollouts and the bootstrap.
        progress: Whether to show a progress bar for the rollouts.
        env_kwargs: Arguments for the name or the function.
        wrappers: Functions or names such as "module:callable", applied from the inside out.
        success: What counts as a success, as for `ResetWrapper`.
        workers: Processes for the rollouts. By default, one for each core.

    Examples:
        >>> advise("GridWorld-v0").rate
        0.000844
    """
    budget = None if budget is None else _checks.integer("budget", budget)
    workers = None if workers is None else _checks.integer("workers", workers, 1, 4096)
    seed, given_success = _checks.integer("seed", seed, 0), success
    success = checked_success(success)
    if (env is None) == (times is None):
        raise ValueError("give either env or times")
    if not (isinstance(env, (gym.Env, str)) or callable(env)):
        given: Any = times if env is None else env
        runs = best_rate.checked_runs(given, censored)
        return Advice(**vars(best_rate.advise_from_runs(runs, seed)))
    if censored is not None:
        raise ValueError("censored goes with times, not with env")
    wrappers = listed_wrappers(wrappers)
    with GlobalStreams(seed).in_use():
        make = factory_for(env, env_kwargs, wrappers)
        sample = make()
        if resetters := reset_wrappers(sample):
            success = success or resetters[0].success_rule
            make = factory_for(sample := copy_for_evaluation(sample))
        model, seen = model_of(sample, success), trial_walk(sample, success)
    if model is not None:
        return dataclasses.replace(Advice(**vars(advise_from_model(model))), success=seen.success)
    limit = time_limit(sample)
    plan = Rollouts(make, success, limit, seen.seconds_per_step)
    with obeying_ctrl_c():
        runs, needs_a_rule = collect(plan, budget, seed, workers, progress)
    if needs_a_rule:
        raise ValueError(ASK_FOR_A_RULE)
    context: dict[str, Any] = {
        "success": seen.success,
        "steps": int(runs.times.sum()),
        "time_limit": limit,
        "search_arguments": _as_typed(env, env_kwargs or {}, wrappers, given_success),
    }
    return Advice(**vars(best_rate.advise_from_runs(runs, seed, limit)) | context)


def _as_typed(
    env: EnvLike, env_kwargs: Mapping[str, Any], wrappers: list[WrapperLike], success: SuccessLike
) -> str:
    """The env's arguments for a command, or "ENV" if any of them is an object with no such form."""
    words: list[Any] = [env, *(word for wrapper in wrappers for word in ("--wrapper", wrapper))]
    words += ["--env-kwargs"] * bool(env_kwargs) + [f"{k}={v!r}" for k, v in env_kwargs.items()]
    words += [] if success is None else ["--success", success]
    try:
        ast.literal_eval(repr([*words, *env_kwargs.values()]))
    except (ValueError, SyntaxError):
        return "ENV"
    return shlex.join(words)
