"""`sweep`, `sweep_grid` and `load_sweep`: whether resetting makes an agent learn faster."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes

from gym_resetting import plots
from gym_resetting._files import write_csv
from gym_resetting._interrupts import obeying_ctrl_c
from gym_resetting._jit import announcing_compilation
from gym_resetting.interop.inner_wrappers import StateSetter
from gym_resetting.interop.naming import EnvLike, WrapperLike
from gym_resetting.interop.success import SuccessLike
from gym_resetting.plots import style
from gym_resetting.plots.grids import plot_grid
from gym_resetting.protocols import ProtocolLike
from gym_resetting.sweeps import grids, resuming, running, summary
from gym_resetting.sweeps.data import SweepData
from gym_resetting.sweeps.job import AgentLike
from gym_resetting.sweeps.plan import Plan, plan_sweep
from gym_resetting.sweeps.store import FILE_NAME, listed, locked, write

if TYPE_CHECKING:
    from gym_resetting.backtrack.routes.store import RoutesLike

_HOW_TO_RUN = ("out", "workers", "scheduler", "progress")  # No result depends on these.


class SweepResult(SweepData):
    """A sweep's replicates. Printing it gives the table and the verdict."""

    def summary(self) -> list[dict[str, Any]]:
        """The rows of `summary.csv`. None is unknown, and infinity is "more than the budget"."""
        return [summary.summary_row(self, label) for label in self.protocols]

    def verdict(self) -> str:
        """One sentence on whether resetting helps."""
        return summary.verdict(self)

    def plot(self, ax: Axes | None = None, **kwargs: Any) -> Axes:
        """Learning speedup and search speedup. Keywords go to Matplotlib's `plot`."""
        return plots.plot_speedup(self, ax, **kwargs)

    def write_report(self, folder: str | Path) -> None:
        """Write `summary.csv` and `sweep.png`."""
        write_csv(Path(folder) / "summary.csv", self.summary())
        title = self.settings["env"]["name"] + (" (partial)" if self.missing else "")
        figure, (left, right) = style.panels(2, title=title)
        plots.plot_curves(self, left)
        self.plot(right)
        style.save(figure, Path(folder) / "sweep.png")

    def __repr__(self) -> str:
        seeds = max(len(self.seeds(label)) for label in self.protocols)
        name, count = self.settings["env"]["name"], len(self.protocols)
        return f"SweepResult({name}, {count} protocols, {seeds:,} seeds, {self.budget:,} steps)"

    def __str__(self) -> str:
        table = summary.aligned_records(summary.records(self))
        return "\n".join([table, "", *summary.notes(self), self.verdict()])


@dataclasses.dataclass(frozen=True)
class GridResult:
    """A sweep at each point of a grid. Printing it gives one table, and each point's verdict."""

    points: dict[str, grids.Point]  # The varied settings, by a name such as "epsilon=0.6".
    results: dict[str, SweepResult]  # By the same names, for the points that have started.

    def summary(self) -> list[dict[str, Any]]:
        """A row for each point and protocol: the varied settings, `rate`, and a sweep's columns."""
        return [
            {**grids.cells(self.points[name]), "rate": result.rate(row["protocol"]), **row}
            for name, result in self.results.items()
            for row in result.summary()
        ]

    def plot(self, ax: Axes | None = None, **kwargs: Any) -> Axes:
        """The learning speedup at each point. Keywords go to Matplotlib's `plot`."""
        values = {x: ", ".join(map(grids.text_of, p.values())) for x, p in self.points.items()}
        results = {style.literal(values[name]): result for name, result in self.results.items()}
        title = ", ".join(next(iter(self.points.values()))).replace("env_kwargs.", "")
        return plot_grid(results, title, ax, **kwargs)

    def write_report(self, folder: str | Path) -> None:
        """Write `summary.csv` and `sweep.png`, once a point has started."""
        if self.results:
            write_csv(Path(folder) / "summary.csv", self.summary())
            is_whole = sum(not each.missing for each in self.results.values()) == len(self.points)
            figure, (ax,) = style.panels(1, columns=1, title="" if is_whole else "(partial)")
            self.plot(ax)
            style.save(figure, Path(folder) / "sweep.png")

    def __str__(self) -> str:
        results = self.results.items()
        rows = [{"point": name} | row for name, data in results for row in summary.records(data)]
        said = {name: [*summary.notes(data), data.verdict()] for name, data in results}
        common = [x for x in next(iter(said.values()), []) if all(x in y for y in said.values())]
        rest = [f"{name}: {x}" for name, own in said.items() for x in own if x not in common]
        rest += [f"{name}: Partial: not started." for name in self.points if name not in said]
        return "\n".join([summary.aligned_records(rows or [{"point": ""}]), "", *common, *rest])


def sweep(
    env: EnvLike,
    protocols: Iterable[ProtocolLike] | None = None,
    seeds: int | None = None,
    out: str | Path | None = None,
    *,
    env_kwargs: Mapping[str, Any] | None = None,
    agent: AgentLike = "q",
    engine: str | None = None,
    first_seed: int = 0,
    set_state: StateSetter | None = None,
    wrappers: Iterable[WrapperLike] = (),
    success: SuccessLike = None,
    routes: "RoutesLike" = None,
    guide: Callable[[Any], Any] | None = None,
    aim: str = "auto",
    heuristic: Callable[[Any], float] | None = None,
    n_envs: int = 1,
    test_policy: str = "greedy",
    quick: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = True,
    **settings: Any,
) -> SweepResult:
    """Train many seeds under each protocol, and under `none`, and compare how soon they converge.

    Workers get your registered ids and a copy of your modules, except those imported inside a
    function. An env that is already made is copied with your changes, except those to an Atari
    emulator or a Box2D world. As in `advise`, `random` and `np.random` are seeded for the env, and
    your own streams are left alone.

    If an error or Ctrl-C ends it early, the exception has the finished runs as its `result`.

    Args:
        env: An env, a function that makes one, or a name: "ID", "package:ID", "module:callable"
            or "file.py:callable". It must have no reset wrapper.
        protocols: Protocols, their text forms or rates. By default, five rates that suit the env.
        seeds: Replicates of each protocol. By default 256 on the compiled tabular engine, else 16.
        out: A folder for the results. The same call resumes it, and computes only what is new.
        env_kwargs: Arguments for the id or the function.
        agent: "q", "dqn", "qrdqn", "ppo", "sac", or a function `(vec_env, seed) -> SB3 model`.
        engine: "compiled", "plain" (`QLearner`) or "sb3". By default, the fastest that fits.
        first_seed: Replicate i has the seed `first_seed + i`.
        set_state: As for `ResetWrapper`.
        wrappers: Functions or names such as "module:callable", applied from the inside out.
        success: What counts as a success, as for `ResetWrapper`.
        routes: Demonstrations for the runs of `backtrack`, as for `BacktrackWrapper`.
        guide: A script or an old policy for those runs, as for `BacktrackWrapper`.
        aim: What their routes lead to. For "score", give a `target_return`.
        heuristic: An estimate of the distance that is left, for those runs too.
        n_envs: Copies of the env that feed one SB3 learner. Steps are their sum.
        test_policy: "greedy", or "sampled" to draw an evaluation's actions as in training.
        quick: Stop each evaluation once it cannot meet the target, and each run once it has.
        workers: Local workers. By default, one for each core.
        scheduler: A Dask scheduler's address, or a Dask `Client`, to run on instead.
        progress: Whether to show a progress bar.
        **settings: The schedule (`steps`, `eval_every`, `rollouts`, `horizon`), the target (one of
            `envelope`, `target_steps`, `target_return`, `target_success`) and the agent's
            hyperparameters. For "q" those are `QLearner`'s settings, such as `rule`.
    """
    options = {name: value for name, value in locals().items() if name not in _HOW_TO_RUN}
    plan = plan_sweep(**options.pop("settings"), **options)
    return carry_out(plan, out, workers, scheduler, progress)


def carry_out(
    plan: Plan, out: str | Path | None, workers: int | None, scheduler: Any, progress: bool
) -> SweepResult:
    """Run a plan. The folder's report covers all it holds; the result, what the plan asked for."""
    workers = running.checked_workers(plan, workers, scheduler)
    folder = None if out is None else Path(out).expanduser().absolute()
    with announcing_compilation(progress), running.opened(plan, folder) as (manifest, store, todo):
        whole = SweepResult(manifest, store)
        result = whole.select(plan.protocols, plan.seeds)  # It reads the runs when it is asked.
        try:
            if todo:
                with obeying_ctrl_c():
                    running.compute(plan, todo, store, workers, scheduler, progress)
        except BaseException as error:
            if any(len(result.seeds(label)) for label in result.protocols):
                vars(error)["result"] = result
                if folder is None:
                    error.add_note("The finished runs are in this exception's `result`.")
            raise
    if folder is not None:
        whole.write_report(folder)
    return result


def sweep_grid(
    env: EnvLike,
    vary: Mapping[str, Iterable[Any]],
    protocols: Iterable[ProtocolLike] | None = None,
    seeds: int | None = None,
    out: str | Path | None = None,
    **options: Any,
) -> GridResult:
    """Run `sweep` at every combination of some settings. All are checked before any is run.

    Args:
        vary: The values of each setting, as in `{"epsilon": [0.6, 1.0], "env_kwargs.size": [60]}`.
        out: A folder for the results. The same call resumes it, also with more values.
        **options: Any other arguments of `sweep`. Like the rest, they hold at every point.

    Returns:
        The points that were asked for. After an error or Ctrl-C, it is the exception's `result`.
    """
    workers, scheduler = options.pop("workers", None), options.pop("scheduler", None)
    progress = options.pop("progress", True)
    fixed = options | {"protocols": protocols, "seeds": seeds}
    fixed |= {name: list(value) for name, value in fixed.items() if isinstance(value, Iterator)}
    points = {grids.name_of(grids.described(point)): point for point in grids.points_of(vary)}
    grid = GridResult({name: grids.described(point) for name, point in points.items()}, {})
    folder = None if out is None else Path(out).expanduser().absolute()
    stored = _open_grid(folder) if folder else grid
    if folder:
        resuming.check_folder(folder, "points")
        if (folder / FILE_NAME).exists() and {*next(iter(stored.points.values()), ())} != {*vary}:
            raise ValueError(f"{folder} holds no grid over just {[*vary]}; use another folder")

    def planned(name: str, point: grids.Point) -> tuple[Plan, Path | None]:
        path = folder and folder / grids.folder_of(grids.described(point))
        try:
            plan = plan_sweep(env, **grids.arguments_at(point, fixed))
            running.checked_workers(plan, workers, scheduler)
            resuming.check_resumable(plan, path)
        except ValueError as error:
            error.args = (f"at {name}: {error}",)
            raise
        return dataclasses.replace(plan, title=name), path

    # New values must share the other settings too, and only a stored point can show that.
    witness = [] if stored.results.keys() & points else [*stored.results][:1]
    for name, point in (points | {name: stored.points[name] for name in witness}).items():
        planned(name, point)  # It is not kept, since each plan holds an env and its model.
    with locked(folder) if folder else contextlib.nullcontext():
        if folder:
            write(folder, {"points": [*(_open_grid(folder).points | grid.points).values()]})
        try:
            for name, point in points.items():
                grid.results[name] = carry_out(*planned(name, point), workers, scheduler, progress)
        except BaseException as error:
            if unfinished := vars(error).get("result"):
                grid.results[name] = unfinished
            vars(error)["result"] = grid if grid.results else None
            raise
    if folder:
        load_sweep(folder).write_report(folder)
    return grid


def _open_grid(folder: Path) -> GridResult:
    points = {grids.name_of(point): point for point in listed(folder, "points", dict)}
    paths = {name: folder / grids.folder_of(point) for name, point in points.items()}
    started = {n: SweepResult.open(p) for n, p in paths.items() if (p / FILE_NAME).exists()}
    return GridResult(points, started)


def load_sweep(folder: str | Path) -> SweepResult | GridResult:
    """Open a sweep's or a grid's folder, finished or not. Nothing is changed or unpickled.

    The manual's page on sweeps describes the files, and the columns of the summary.
    """
    path = Path(folder).expanduser().absolute()
    return grid if (grid := _open_grid(path)).points else SweepResult.open(path)
