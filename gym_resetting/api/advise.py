"""`advise`: whether resetting shortens the search, before any training."""

import ast
import dataclasses
import math
import shlex
from collections.abc import Iterable, Mapping
from typing import Any

import gymnasium as gym
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from gym_resetting import _checks, plots
from gym_resetting._interrupts import obeying_ctrl_c
from gym_resetting.analysis.advising import from_samples
from gym_resetting.analysis.advising.answer import SearchAdvice
from gym_resetting.analysis.advising.from_model import advise_from_model
from gym_resetting.api import rollouts
from gym_resetting.making.copies import copy_for_tests
from gym_resetting.making.factory import factory_for
from gym_resetting.making.naming import EnvLike, WrapperLike, listed_wrappers
from gym_resetting.making.tabular_model import model_of
from gym_resetting.making.trial_walk import trial_walk
from gym_resetting.protocols.text_form import format_number
from gym_resetting.spaces.randomness import GlobalStreams
from gym_resetting.stack.layers import time_limit
from gym_resetting.success.guess import ASK_FOR_A_RULE
from gym_resetting.success.rule import SuccessLike, checked_success
from gym_resetting.wrappers.order import reset_wrappers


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
                f"Cannot tell: that takes {from_samples.FEWEST_SUCCESSES} successes. Check the "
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
        runs = from_samples.checked_runs(given, censored)
        return Advice(**vars(from_samples.advise_from_runs(runs, seed)))
    if censored is not None:
        raise ValueError("censored goes with times, not with env")
    wrappers = listed_wrappers(wrappers)
    with GlobalStreams(seed).in_use():
        make = factory_for(env, env_kwargs, wrappers)
        sample = make()
        if resetters := reset_wrappers(sample):
            success = success or resetters[0].success_rule
            make = factory_for(sample := copy_for_tests(sample))
        model, seen = model_of(sample, success), trial_walk(sample, success)
    if model is not None:
        return dataclasses.replace(Advice(**vars(advise_from_model(model))), success=seen.success)
    limit = time_limit(sample)
    plan = rollouts.Rollouts(make, success, limit, seen.seconds_per_step)
    with obeying_ctrl_c():
        runs, needs_a_rule = rollouts.collect(plan, budget, seed, workers, progress)
    if needs_a_rule:
        raise ValueError(ASK_FOR_A_RULE)
    context: dict[str, Any] = {
        "success": seen.success,
        "steps": int(runs.times.sum()),
        "time_limit": limit,
        "search_arguments": _as_typed(env, env_kwargs or {}, wrappers, given_success),
    }
    return Advice(**vars(from_samples.advise_from_runs(runs, seed, limit)) | context)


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
