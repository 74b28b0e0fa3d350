"""Running an experiment into a folder, and drawing and judging it from that folder."""

import dataclasses
import json
import re
import time
from collections import UserDict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from gym_resetting import _checks
from gym_resetting._files import write_csv
from gym_resetting._sweep import SweepResult
from gym_resetting.analysis.intervals import FEWEST_SEEDS
from gym_resetting.experiments import further, gridworld, mountaincar, protocols, sharp, windycliff
from gym_resetting.experiments.base import INCONCLUSIVE, Experiment, Results
from gym_resetting.plots import style
from gym_resetting.protocols import parse_protocol
from gym_resetting.sweeps import store, summary
from gym_resetting.sweeps.job import Job
from gym_resetting.sweeps.plan import Plan, plan_sweep
from gym_resetting.sweeps.running import missing_batches

_SWEEPS = "runs"
_TIMED_STEPS = 4000  # Of a run in Python.
_FEW_RUNS = 24  # For fewer, timing whole runs would be a large part of the work.
_TABULAR = (gridworld.GRIDWORLD, sharp.SHARP, *gridworld.VARIANTS, windycliff.WINDYCLIFF)
_OTHERS = (*mountaincar.EXPERIMENTS, protocols.PROTOCOLS, protocols.DQN, *further.EXPERIMENTS)
_BACKTRACK_PARTS = ("", "-more", "-grids", "-arms", "-fetch", "-defaults", "-imitation", "-tables")


class _Experiments(UserDict[str, tuple[Experiment, ...]]):
    """What each name runs. Those of `backtrack` are loaded only when they are asked for."""

    def __getitem__(self, name: str) -> tuple[Experiment, ...]:
        return self.data[name] or (import_module(f"{__package__}.backtrack").EXPERIMENTS[name],)


EXPERIMENTS = _Experiments({each.name: (each,) for each in (*_TABULAR, *_OTHERS)}, tabular=_TABULAR)
EXPERIMENTS.update({f"backtrack{part}": () for part in _BACKTRACK_PARTS})


def _manifest(folder: Path) -> store.Manifest | None:
    return store.Manifest.read(folder) if (folder / store.FILE_NAME).is_file() else None


def plan_experiments(
    name: str, seeds: int | None, folder: Path, engine: str | None = None, steps: int | None = None
) -> dict[Path, Plan]:
    """One plan for each sweep folder, holding the protocols of every experiment that shares it."""
    experiments = EXPERIMENTS[_checks.choice("experiment", name, EXPERIMENTS)]
    runs = [run for experiment in experiments for run in experiment.runs().values()]
    seeds, plans = experiments[0].seeds if seeds is None else seeds, {}
    for run in {run.folder: run for run in runs}.values():
        options: dict[str, Any] = run.settings | {"env_kwargs": run.env_kwargs, "engine": engine}
        if steps is not None:
            every = options.get("eval_every")
            options |= {"steps": steps, "eval_every": every and min(every, steps)}
        shared = [p for other in runs if other.folder == run.folder for p in other.protocols]
        plan, path = plan_sweep(run.env, shared, seeds, **options), folder / _SWEEPS / run.folder
        stored = _as_stored(plan.settings, path)
        plans[path] = dataclasses.replace(plan, settings=stored, baseline_seeds=run.baseline_seeds)
    return plans


def _as_stored(settings: dict[str, Any], path: Path) -> dict[str, Any]:
    """The folder's own settings, if they differ only in the digests of our functions' source.

    That source changes with most releases. The env and the model that it makes are still checked.
    """
    stored = manifest.settings if (manifest := _manifest(path)) else settings
    texts = {re.sub(r"#\w+", "", json.dumps(each, sort_keys=True)) for each in (stored, settings)}
    return stored if len(texts) == 1 else settings


def estimated_core_seconds(plans: dict[Path, Plan], workers: int) -> float:
    """Time a sample of each plan, and scale it to the runs still missing."""
    total = 0.0
    for folder, plan in plans.items():
        missing = plan.runs
        if stored := _manifest(folder):
            batches = store.Store(folder, stored.fingerprint, stored.schedule.n_checkpoints)
            missing = sum(len(batch.seeds) for batch in missing_batches(plan, batches))
        if missing:
            total += missing * _seconds_per_run(plan, workers, missing)
    return total


def _seconds_per_run(plan: Plan, workers: int, runs: int) -> float:
    """Compiled runs are timed whole, since they slow as they learn, and with every core busy."""
    schedule, compiled = plan.job.schedule, plan.job.engine == "compiled"
    timed = schedule.steps if compiled and runs >= _FEW_RUNS else min(schedule.steps, _TIMED_STEPS)

    def shortened(steps: int) -> Job:
        shorter = {"steps": steps, "eval_every": min(steps, schedule.eval_every)}
        # An evaluation that stands for fewer training steps is shortened to match.
        shorter["horizon"] = max(1, schedule.horizon * shorter["eval_every"] // schedule.eval_every)
        return dataclasses.replace(plan.job, schedule=dataclasses.replace(schedule, **shorter))

    sample = [p for p in plan.protocols if plan.job.is_compiled(p)] or plan.protocols[:1]
    shortened(1).run(sample[0], [0])  # Compiles, or imports.
    job, threads = shortened(timed), workers if compiled else 1
    rounds = 3 if compiled and (job.stop_at or job.agent == "q") else 1

    def seconds(seed: int) -> float:
        start = time.perf_counter()
        job.run(sample[seed % len(sample)], [seed])
        return time.perf_counter() - start

    with ThreadPoolExecutor(threads) as pool:
        times = list(pool.map(seconds, range(threads * rounds)))
    return sum(times) / len(times) * schedule.steps / timed


def requested_in(folder: Path) -> list[Experiment]:
    """The experiments that have been started in a folder. A plain sweep's folder has none."""
    names = store.listed(folder, "experiments", str)
    return [each for name in EXPERIMENTS if name in names for each in EXPERIMENTS[name]]


def check_folder(folder: Path, plans: dict[Path, Plan]) -> None:
    """Refuse a folder that holds other results, or any of these sweeps with other settings."""
    foreign_summary = (folder / "summary.csv").exists() and not (folder / _SWEEPS).exists()
    if not requested_in(folder) and (foreign_summary or (folder / store.FILE_NAME).exists()):
        raise ValueError(f"{folder} holds other results, which would be lost; use another folder")
    for path, plan in plans.items():
        if stored := _manifest(path):
            stored.check_settings(plan.settings, path)


def record_request(name: str, folder: Path) -> None:
    """Write the manifest by which `report` knows what the folder is for. Hold the lock for this."""
    names = {experiment.name for experiment in (*requested_in(folder), *EXPERIMENTS[name])}
    store.write(folder, {"experiments": [n for n in EXPERIMENTS if n in names], "sweeps": _SWEEPS})


def write_summary(folder: Path) -> None:
    """One `summary.csv` for all the sweeps in the folder."""
    own = {run.folder for experiment in requested_in(folder) for run in experiment.runs().values()}
    paths = filter(_manifest, sorted(folder / _SWEEPS / name for name in own))
    if rows := [row | {"sweep": p.name} for p in paths for row in SweepResult.open(p).summary()]:
        write_csv(folder / "summary.csv", rows)


def report(experiment: Experiment, folder: Path, seeds: int | None = None) -> Iterator[str]:
    """Write the experiment's figure and claims from the seeds that all of its sweeps have."""
    runs, results = experiment.runs(), {}
    yield f"\n{experiment.name}"
    for name, run in runs.items():
        path = folder / _SWEEPS / run.folder
        stored = SweepResult.open(path) if _manifest(path) else None
        labels = {parse_protocol(protocol).label for protocol in run.protocols}
        if stored is None or not labels <= {*stored.protocols}:
            yield f"Partial: {run.folder} has not started, so there is nothing to draw yet."
            return
        results[name] = stored.select(run.protocols, seeds)
    complete = min(_leading_seeds(results[name], runs[name].baseline_seeds) for name in runs)
    if missing := sum(result.missing for result in results.values()):
        yield f"Partial: {missing:,} runs are missing. Repeat the command to finish it."
    if complete:
        if any(len(r.seeds(label)) > complete for r in results.values() for label in r.protocols):
            results = {name: result.select(seeds=complete) for name, result in results.items()}
        yield from _publish(experiment, results, folder, complete)


def _leading_seeds(result: SweepResult, baseline_seeds: int | None) -> int:
    """How many seeds, counted from 0 without a gap, every protocol has that it should have."""
    rows = map(result.seeds, result.protocols)
    baseline, *others = (int((seeds == np.arange(len(seeds))).sum()) for seeds in rows)
    return min(others if others and baseline == baseline_seeds else [baseline, *others])


def _publish(experiment: Experiment, results: Results, folder: Path, seeds: int) -> Iterator[str]:
    with np.errstate(divide="ignore", invalid="ignore"):  # Medians may be infinite.
        style.save(experiment.figure(results), folder / f"{experiment.name}.png")
        checked = list(experiment.claims(results))
    if seeds < FEWEST_SEEDS:
        checked = [claim._replace(verdict=INCONCLUSIVE) for claim in checked]
    rows = [
        {"claim": text, "measure": measure, **number._asdict(), "seeds": seeds, "verdict": verdict}
        for text, measure, number, verdict in checked
    ]
    write_csv(folder / f"{experiment.name}-claims.csv", rows)
    if table := list(experiment.table(results)):
        write_csv(folder / f"{experiment.name}-table.csv", table)
        yield summary.aligned_records(table)
    for claim in checked:
        yield f"  {claim.verdict + ':':<15}{claim.text}\n{'':17}{claim.number}: {claim.measure}"
    yield f"Seeds: {seeds:,}. Figure: {folder / experiment.name}.png"
