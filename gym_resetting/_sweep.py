"""`sweep` and `load_sweep`: whether resetting makes an agent learn faster."""

from collections.abc import Callable, Iterable, Mapping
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
from gym_resetting.protocols import ProtocolLike
from gym_resetting.sweeps import running, summary
from gym_resetting.sweeps.data import SweepData
from gym_resetting.sweeps.job import AgentLike
from gym_resetting.sweeps.plan import Plan, plan_sweep
from gym_resetting.sweeps.store import Manifest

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
        seeds = max(len(self.seeds(label)) for label in self.protocols)
        name, count = self.settings["env"]["name"], len(self.protocols)
        return f"SweepResult({name}, {count} protocols, {seeds:,} seeds, {self.budget:,} steps)"

    def __str__(self) -> str:
        return f"{summary.table(self)}\n{self.verdict()}"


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

    This recipe for Slurm has not been run: the tests use a scheduler and two workers on one
    machine. `cluster.scheduler_address` serves the commands' `--scheduler` too.

        from dask.distributed import Client
        from dask_jobqueue import SLURMCluster

        cluster = SLURMCluster(cores=16, processes=16, memory="16GB", walltime="02:00:00")
        cluster.scale(jobs=4)
        with Client(cluster) as client:
            sweep("MountainCarExtended-v0", ["auto"], 2048, "car", agent="dqn", scheduler=client)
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


def load_sweep(folder: str | Path) -> SweepResult:
    """Open a sweep's folder, finished or not. Nothing in it is changed or unpickled.

    The folder is in format 3. Formats 1 and 2 lack some of what follows, and still open and resume.
    What is unknown is NaN or an empty cell. A reproduction's folder has such a sweep in each
    `runs/NAME/`, and a figure and a `-claims.csv` for each experiment.

    - `manifest.json` holds `format_version`, `settings`, `seeds`, `protocols`, package `versions`,
      `notes`, and digests of your code, as `witness`.
    - `batches/PROTOCOL/FIRST-LAST.npz` holds `seeds` and a JSON `header`. By seed and checkpoint it
      holds `test_steps`, `test_return`, `test_success`, `episodes`, `resets`, `search_steps` and
      `front`.
    - `summary.csv` and `sweep.png` are the report, which `gym-resetting report DIR` redraws.

    These are the columns of `summary.csv`.

    - `protocol`, `seeds`, `converged` and `converged_at_end` count the runs, and those that met the
      target ever and at the end.
    - `resets` and `search_steps` are the means of a run.
    - `median_steps` and `speedup`, each also with `_low` and `_high`, are the median convergence
      and the learning speedup.
    - `speedup_at_least` and `speedup_at_most` are bounds, when one median is beyond the budget.
    - `fpt_speedup` is the search speedup, and `crossing_step` is where the median curve meets the
      target.
    """
    path = Path(folder).expanduser().absolute()
    manifest = Manifest.read(path)
    return SweepResult(manifest, manifest.store(path))
