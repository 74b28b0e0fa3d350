"""`sweep`, `load_sweep` and `advise`. They live above the plots, so that results can draw."""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from gym_resetting import _checks, plots
from gym_resetting._files import write_csv
from gym_resetting.analysis import sampled_advice
from gym_resetting.analysis.advice import SearchAdvice, advise_from_model
from gym_resetting.envs.inspection import as_env
from gym_resetting.envs.models import model_of
from gym_resetting.plots import style
from gym_resetting.protocols import Protocol
from gym_resetting.protocols.base import format_number
from gym_resetting.sweeps import summary
from gym_resetting.sweeps.data import SweepData
from gym_resetting.sweeps.env_source import EnvLike
from gym_resetting.sweeps.job import AgentLike
from gym_resetting.sweeps.manifest import Manifest
from gym_resetting.sweeps.plan import Plan, plan_sweep
from gym_resetting.sweeps.running import run_plan
from gym_resetting.sweeps.store import Store
from gym_resetting.wrappers.setters import StateSetter
from gym_resetting.wrappers.stack import copy_without_resets


class SweepResult(SweepData):
    """A sweep's replicates. Printing it gives the table and the verdict."""

    def summary(self) -> list[dict[str, Any]]:
        """The rows of `summary.csv`. None is unknown, and infinity is "more than the budget"."""
        return summary.summary_rows(self)

    def verdict(self) -> str:
        return summary.verdict(self)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Learning speedup and search speedup."""
        return plots.plot_speedup(self, ax)

    def write_report(self, folder: str | Path) -> None:
        """Write `summary.csv` and `sweep.png`."""
        write_csv(Path(folder) / "summary.csv", self.summary())
        title = self.settings["env"]["name"] + (" (partial)" if self.missing else "")
        figure, (left, right) = style.panels(2, title=title)
        plots.plot_curves(self, left)
        self.plot(right)
        style.save(figure, Path(folder) / "sweep.png")

    def __repr__(self) -> str:
        return f"{summary.table(self)}\n{self.verdict()}"


def sweep(
    env: EnvLike,
    protocols: Iterable[Protocol | str] | None = None,
    seeds: int | None = None,
    out: str | Path | None = None,
    *,
    env_kwargs: Mapping[str, Any] | None = None,
    agent: AgentLike = "q",
    engine: str | None = None,
    first_seed: int = 0,
    set_state: StateSetter | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = True,
    **settings: Any,
) -> SweepResult:
    """Train many seeds under each protocol, and under `none`, and compare how soon they converge.

    Args:
        env: An id, an env, or a function that makes one; without a reset wrapper.
        protocols: Protocols or their text forms. By default, five rates that suit the env.
        seeds: Replicates of each protocol. By default 256 on the compiled tabular engine, else 16.
        out: A folder for the results. The same call resumes it, and computes only what is new.
        env_kwargs: Arguments for the id or the function.
        agent: "q", "dqn", "qrdqn", "ppo", or a function `(vec_env, seed) -> SB3 model`.
        engine: "compiled", "plain" (`QLearner`) or "sb3". By default, the fastest that fits.
        first_seed: Replicate i has the seed `first_seed + i`.
        set_state: As for `ResetWrapper`.
        workers: Local workers. By default, one for each core.
        scheduler: A Dask scheduler's address, or a Dask `Client`, to run on instead.
        progress: Whether to show a progress bar.
        **settings: The schedule (`steps`, `eval_every`, `rollouts`, `horizon`), the target (one of
            `envelope`, `target_steps`, `target_return`) and the agent's hyperparameters.
    """
    plan = plan_sweep(
        env,
        protocols,
        seeds,
        env_kwargs=env_kwargs,
        agent=agent,
        engine=engine,
        first_seed=first_seed,
        set_state=set_state,
        **settings,
    )
    return carry_out(plan, out, workers, scheduler, progress)


def carry_out(
    plan: Plan, out: str | Path | None, workers: int | None, scheduler: Any, progress: bool
) -> SweepResult:
    """Run a plan. The folder's report covers all it holds; the result, what the plan asked for."""
    manifest, store = run_plan(plan, out, workers, scheduler, progress)
    whole = SweepResult(manifest, store)
    if store.folder is not None:
        whole.write_report(store.folder)
    return whole.select(plan.protocols, plan.seeds)


def load_sweep(folder: str | Path) -> SweepResult:
    """Open a sweep's folder, finished or not. Nothing in it is changed or unpickled."""
    path = Path(folder).expanduser().absolute()
    manifest = Manifest.read(path)
    return SweepResult(manifest, Store(path, manifest.fingerprint))


class Advice(SearchAdvice):
    """What `advise` found. Printing it gives the answer in words."""

    @property
    def code(self) -> str | None:
        """The line to paste, if resetting helps."""
        if not self.rate:
            return None
        return f"env = gym_resetting.StochasticResetWrapper(env, rate={format_number(self.rate)})"

    def plot(self, ax: Axes | None = None) -> Axes:
        return plots.plot_advice(self, ax)

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values. JSON has no infinity, so an unbounded speedup is None."""
        values = {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.repr}
        values = {name: None if value == math.inf else value for name, value in values.items()}
        unbounded = self.speedup == math.inf
        return values | {"unbounded": unbounded, "predicts": "search", "code": self.code}

    def __str__(self) -> str:
        basis = f"{self.successes} successes in {self.runs} runs"
        if self.helps is None:
            return (
                f"Cannot tell: {basis}, and it takes {sampled_advice.FEWEST_SUCCESSES}. Raise the "
                "budget, or use the protocol 'auto', which needs no rate."
            )
        lines = ["No: resetting does not speed up the search."]
        if self.helps:
            lines = [f"Yes: at rate {self.rate:g}, {self._gain()}."]
            if self.period:
                size = (
                    f" ({self.period_speedup:.2f} times)" if self.period_speedup != math.inf else ""
                )
                lines.append(f"The best sharp period is {self.period}{size}.")
            lines.append(f"\n    {self.code}\n")
        elif not self.exact:
            lines = [
                f"No: no rate shows a clear gain (at most {self.speedup_high:.2f} times, 95%)."
            ]
        basis = "Exact, from the env's model" if self.exact else f"Estimated from {basis}"
        caveat = "This predicts random search, not learning: a sweep measures that."
        return "\n".join([*lines, f"{basis}. {caveat}"])

    def _gain(self) -> str:
        if self.speedup == math.inf:
            bound = (
                "" if self.speedup_low == math.inf else f" (speedup over {self.speedup_low:.2f})"
            )
            return f"the search ends; without resets it may never end{bound}"
        spread = "" if self.exact else f" (95%: {self.speedup_low:.2f} to {self.speedup_high:.2f})"
        return f"the search is {self.speedup:.2f} times as fast{spread}"


def advise(
    env: gym.Env | str | ArrayLike | None = None,
    *,
    times: ArrayLike | None = None,
    censored: ArrayLike | None = None,
    budget: int = 5_000_000,
    seed: int = 0,
    progress: bool = False,
) -> Advice:
    """Predict whether resetting shortens a random walker's mean search, and the best rate for it.

    Args:
        env: An env or its id. Exact with a tabular model; otherwise from random rollouts.
        times: In place of `env`, reset-free passage times in steps. They may also come first.
        censored: For each time, True if that run was stopped before it reached a goal.
        budget: The most env steps that the rollouts may take.
        seed: Seeds the rollouts and the bootstrap.
        progress: Whether to show a progress bar for the rollouts.

    >>> advise("GridWorld-v0").rate
    0.000844
    """
    budget, seed = _checks.integer("budget", budget), _checks.integer("seed", seed, 0)
    if (env is None) == (times is None):
        raise ValueError("give either env or times")
    if not isinstance(env, (gym.Env, str)):
        given: Any = times if env is None else env
        passages = sampled_advice.checked_passages(given, censored)
    elif censored is not None:
        raise ValueError("censored goes with times, not with env")
    elif model := model_of(env := as_env(env)):
        return Advice(**vars(advise_from_model(model)))
    else:
        passages = sampled_advice.collect_passages(copy_without_resets(env), budget, seed, progress)
    return Advice(**vars(sampled_advice.advise_from_passages(*passages, seed)))
