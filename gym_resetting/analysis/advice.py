"""`advise`: whether resetting shortens the search, before any training."""

import ast
import functools
import math
import shlex
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from gym_resetting import _checks
from gym_resetting._interrupts import obeying_ctrl_c
from gym_resetting.analysis import best_rate
from gym_resetting.analysis.chain import walker_on
from gym_resetting.analysis.intervals import USEFUL_GAIN
from gym_resetting.analysis.policy import checked_cost, checked_policy
from gym_resetting.analysis.rollouts import GOAL, STOPPED, Rollouts
from gym_resetting.interop.copies import copy_for_evaluation
from gym_resetting.interop.naming import EnvLike, WrapperLike, factory_for, listed_wrappers
from gym_resetting.interop.randomness import GlobalStreams
from gym_resetting.interop.success import SuccessLike, checked_success
from gym_resetting.interop.tabular import model_of
from gym_resetting.interop.trial_walk import trial_walk
from gym_resetting.interop.wrappers import time_limit
from gym_resetting.protocols.base import format_number
from gym_resetting.wrappers.order import reset_wrappers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_SUCCESSES = 20
_NO_CURVE = functools.partial(np.empty, (0, 3))


@dataclass(frozen=True, repr=False)
class Advice:
    """A prediction for the mean search time of a random walker. It does not measure learning.

    Printing it gives the answer in words.

    Attributes:
        helps: True or False, or None if the data leave it open.
        rate: The best stochastic rate: 0 if resetting does not help, None if that is unknown.
        period: The best sharp period, or None if it does not help.
        speedup: The mean search time without resets, over that at `rate`. It may be infinite.
        speedup_low, speedup_high: Its 95% interval, which is a point if `exact`. `speedup_high`
            is infinite where only a bound is known. Unless the answer is yes, the
            interval reaches up to the largest speedup that the data leave open.
        period_speedup: The speedup at `period`.
        cv, cv_low, cv_high: The standard deviation of the search without resets over its mean, and
            its interval. They are None where that mean is infinite.
        critical_cv: Above this CV, rare resets shorten the search. It is about 1, and more if
            resets have a cost. It is None under a time limit, where there is no such rule.
        runs, successes, steps: The sample, or None if `exact`. A run is an episode.
        success: The success rule that was used.
        time_limit: The env's, if it was sampled. It counts on across resets.
        rates, speedups, means: The curves: for each rate, a row of value, low and high.
    """

    helps: bool | None
    rate: float | None = None
    period: int | None = None
    speedup: float | None = None
    speedup_low: float | None = None
    speedup_high: float | None = None
    period_speedup: float | None = None
    cv: float | None = None
    cv_low: float | None = None
    cv_high: float | None = None
    critical_cv: float | None = None
    exact: bool = False
    runs: int | None = None
    successes: int | None = None
    steps: int | None = None
    success: str | None = None
    time_limit: int | None = None
    rates: np.ndarray = field(default_factory=lambda: np.empty(0), repr=False, compare=False)
    speedups: np.ndarray = field(default_factory=_NO_CURVE, repr=False, compare=False)
    means: np.ndarray = field(default_factory=_NO_CURVE, repr=False, compare=False)
    search_arguments: str = field(default="ENV", repr=False, compare=False)

    @property
    def code(self) -> str | None:
        """The line to paste, if resetting helps."""
        if not self.rate:
            return None
        rate = format_number(self.rate)
        return f"env = gym_resetting.StochasticResetWrapper(env, rate={rate})"

    def plot(self, ax: "Axes | None" = None, **kwargs: Any) -> "Axes":
        """Draw the predicted speedup against the rate."""
        from gym_resetting.plots import plot_advice

        return plot_advice(self, ax, **kwargs)

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values. JSON has no infinity, so an unbounded speedup is None."""
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.repr}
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
        return "\n".join([*self._answer(), *self._about_cv(), *rule, f"{basis}. {caveat}"])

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
                f"Cannot tell: that takes {_FEWEST_SUCCESSES} successes. Check the "
                "success rule, or raise the budget. Where random actions seldom succeed, try the "
                "protocol 'backtrack'. This shows whether it can find a way:",
                f"\n    gym-resetting search {self.search_arguments}\n",
            ]
        room = f"a gain of up to {self.speedup_high:.2f} times"
        if self.speedup_high == math.inf:
            room = "any gain, since the longest searches were not seen to end"
        return [f"Cannot tell: no rate shows a clear gain, but the data allow {room}."]

    def _about_cv(self) -> list[str]:
        if self.cv is None or self.cv_low is None or self.cv_high is None:
            return []
        spread = f"{self.cv_low:.2f} to {self.cv_high:.2f}"
        spread = f"at least {self.cv_low:.2f}" if self.cv_high == math.inf else spread
        cv = f"{self.cv:.3f}" if self.exact else f"{self.cv:.2f} (95%: {spread})"
        line = f"Without resets the search time has a CV (deviation over mean) of {cv}."
        if (critical := self.critical_cv) is None:
            return [f"{line} Under a time limit, that alone decides nothing."]
        if self.cv_low > critical:
            gain = "" if self.helps else ", though no useful gain was found"
            return [f"{line} That is above {critical:.3f}, so rare resets shorten it{gain}."]
        if self.cv_high <= critical:
            gain = ", though more frequent ones do" if self.helps else ""
            return [f"{line} That is not above {critical:.3f}, so rare resets do not help{gain}."]
        return [f"{line} Above {critical:.3f}, rare resets would shorten it."]

    def _gain(self) -> str:
        low, high = self.speedup_low, self.speedup_high
        if self.speedup == math.inf:
            bound = "" if low == math.inf else f" (speedup over {low:.2f})"
            return f"the search ends; without resets it may never end{bound}"
        spread = f"at least {low:.2f}" if high == math.inf else f"{low:.2f} to {high:.2f}"
        gain = f"the search is {self.speedup:.2f} times as fast"
        return gain if self.exact else f"{gain} (95%: {spread})"


def advise(
    env: EnvLike | ArrayLike | None = None,
    *,
    times: ArrayLike | None = None,
    censored: ArrayLike | None = None,
    policy: ArrayLike | None = None,
    reset_cost: int = 0,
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
        policy: The walker's chance of each action, as for `first_passage`.
        reset_cost: The steps that each reset adds to the passage time.
        budget: The most env steps that the rollouts may take. By default five million, or as many
            as fit into a minute. Give a number for an answer that repeats exactly.
        seed: Seeds the rollouts and the bootstrap.
        progress: Whether to show a progress bar for the rollouts.
        env_kwargs: Arguments for the name or the function.
        wrappers: Functions or names such as "module:callable", applied from the inside out.
        success: What counts as a success, as for `ResetWrapper`.
        workers: Processes for the rollouts. By default, one for each core.

    Returns:
        The answer, which prints in words.

    Examples:
        >>> advise("GridWorld-v0").rate
        0.000844
    """
    budget = None if budget is None else _checks.integer("budget", budget)
    workers = None if workers is None else _checks.integer("workers", workers, 1, 4096)
    seed, rule = _checks.integer("seed", seed, 0), checked_success(success)
    cost = checked_cost(reset_cost)
    if (env is None) == (times is None):
        raise ValueError("give either env or times")
    if not (isinstance(env, (gym.Env, str)) or callable(env)):
        if policy is not None:
            raise ValueError("policy goes with env, not with times")
        return _sampled_advice(*_checked_runs(times if env is None else env, censored), seed, cost)
    if censored is not None:
        raise ValueError("censored goes with times, not with env")
    wrappers = listed_wrappers(wrappers)
    with GlobalStreams(seed).in_use():
        make = factory_for(env, env_kwargs, wrappers)
        sample = make()
        policy = checked_policy(policy, sample)
        if resetters := reset_wrappers(sample):
            rule = rule or resetters[0].success_rule
            make = factory_for(sample := copy_for_evaluation(sample))
        model, seen = model_of(sample, rule), trial_walk(sample, rule)
    if model is not None:
        best = best_rate.from_model(walker_on(model, policy), cost)
        return _conclude(best, model.time_limit, exact=True, success=seen.success)
    rollouts = Rollouts(make, rule, time_limit(sample), seen.seconds_per_step, policy)
    with obeying_ctrl_c():
        lengths, endings = rollouts.collect(budget, seed, workers, progress)
    typed = _as_typed(env, env_kwargs or {}, wrappers, success)
    about = {"success": seen.success, "steps": int(lengths.sum()), "search_arguments": typed}
    return _sampled_advice(lengths.astype(float), endings, seed, cost, rollouts.time_limit, **about)


def _sampled_advice(
    times: np.ndarray,
    endings: np.ndarray,
    seed: int,
    cost: int,
    limit: int | None = None,
    **about: Any,
) -> Advice:
    about |= {"runs": len(times), "successes": int((endings == GOAL).sum()), "time_limit": limit}
    if about["successes"] < _FEWEST_SUCCESSES:
        return Advice(None, **about)
    return _conclude(
        best_rate.from_runs(times, endings, seed, limit, cost), limit, exact=False, **about
    )


def _conclude(best: best_rate.Optimum, limit: int | None, exact: bool, **about: Any) -> Advice:
    """Yes, no or cannot tell."""
    about |= {"exact": exact, "rates": best.rates, "speedups": best.speedups, "means": best.means}
    if math.isfinite(best.cv.value):
        about |= dict(zip(("cv", "cv_low", "cv_high"), best.cv, strict=True))
        about["critical_cv"] = None if limit else best.critical_cv
    if best.speedup.value >= best_rate.WORTHWHILE and best.speedup.low > 1:
        if best.period_speedup >= best_rate.WORTHWHILE:
            return Advice(True, best.rate, best.period, *best.speedup, best.period_speedup, **about)
        return Advice(True, best.rate, None, *best.speedup, **about)
    highest = 1.0 if exact else max(1.0, *best.speedups[:, 2].tolist())
    about |= {"speedup_low": 1.0, "speedup_high": highest}
    if highest > USEFUL_GAIN:
        return Advice(None, **about)
    return Advice(False, rate=0.0, speedup=1.0, **about)


def _checked_runs(times: Any, censored: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    try:
        steps = np.asarray(times, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"times must be an array of step counts, got {times!r:.60}") from None
    bad = ~(np.isfinite(steps) & (steps >= 1))
    if steps.ndim != 1 or bad.any():
        found = f"the value {steps[bad].flat[0]}" if bad.any() else f"the shape {steps.shape}"
        raise ValueError(
            f"times must be a flat array of finite step counts of at least 1, but has {found}. "
            "For an unfinished run, give the steps it took and mark it in censored"
        )
    flags = np.zeros(len(steps), bool) if censored is None else np.asarray(censored)
    if flags.shape != steps.shape or not np.isin(flags, (0, 1)).all():
        raise ValueError(f"censored must hold True or False for each of the {len(steps)} times")
    return steps, np.where(flags, STOPPED, GOAL)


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
