"""Running an experiment into a folder, and drawing and judging it from that folder."""

import dataclasses
import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gym_resetting import _checks
from gym_resetting._files import write_atomically, write_csv
from gym_resetting.experiments import claims
from gym_resetting.experiments.base import Experiment, Results
from gym_resetting.experiments.gridworld import GRIDWORLD
from gym_resetting.experiments.mountaincar import CONTROLS, MOUNTAINCAR
from gym_resetting.experiments.protocols import PROTOCOLS, PROTOCOLS_DQN
from gym_resetting.experiments.robustness import EXPLORATION, THRESHOLDS
from gym_resetting.experiments.sharp import SHARP
from gym_resetting.experiments.windycliff import WINDYCLIFF
from gym_resetting.plots import style
from gym_resetting.reports import SweepResult, load_sweep
from gym_resetting.sweeps import manifest, summary
from gym_resetting.sweeps.plan import Plan, plan_sweep

_TABULAR = (GRIDWORLD, SHARP, THRESHOLDS, EXPLORATION, WINDYCLIFF)
_ALL = (*_TABULAR, MOUNTAINCAR, CONTROLS, PROTOCOLS, PROTOCOLS_DQN)
EXPERIMENTS = {experiment.name: (experiment,) for experiment in _ALL} | {"tabular": _TABULAR}
_SWEEPS = "runs"
_TIMED_DEEP_STEPS = 5000


def plan_experiments(
    name: str, seeds: int | None, folder: Path, engine: str | None = None, steps: int | None = None
) -> dict[Path, Plan]:
    """One plan for each sweep folder, holding the protocols of every experiment that shares it."""
    experiments = EXPERIMENTS[_checks.choice("experiment", name, EXPERIMENTS)]
    runs = [run for experiment in experiments for run in experiment.runs().values()]
    plans = {}
    for run in {run.folder: run for run in runs}.values():
        settings: dict[str, Any] = run.settings | ({} if steps is None else {"steps": steps})
        plans[folder / _SWEEPS / run.folder] = plan_sweep(
            run.env,
            [p for other in runs if other.folder == run.folder for p in other.protocols],
            experiments[0].seeds if seeds is None else seeds,
            env_kwargs=run.env_kwargs,
            engine=engine,
            **settings,
        )
    return plans


def record_request(name: str, folder: Path) -> None:
    """Leave a mark for each experiment, by which `report` knows what the folder is for."""
    for experiment in EXPERIMENTS[name]:
        content = json.dumps({"format_version": manifest.FORMAT_VERSION, "name": experiment.name})
        write_atomically(folder / f"{experiment.name}.json", content.encode())


def requested_in(folder: Path) -> list[Experiment]:
    return [experiment for experiment in _ALL if (folder / f"{experiment.name}.json").is_file()]


def estimated_core_seconds(plans: dict[Path, Plan]) -> float:
    """Time a sample of each plan on this machine, and scale it to the runs still missing."""
    total = 0.0
    for folder, plan in plans.items():
        missing = plan.seeds * len(plan.protocols)
        if (folder / manifest.FILE_NAME).exists():
            stored = load_sweep(folder)
            labels = {protocol.label for protocol in plan.protocols} & {*stored.protocols}
            missing -= sum(int((stored.seeds(label) < plan.seeds).sum()) for label in labels)
        if missing:
            total += missing * _seconds_per_run(plan)
    return total


def _seconds_per_run(plan: Plan) -> float:
    def shortened(steps: int) -> Any:
        return dataclasses.replace(plan.job, schedule=dataclasses.replace(schedule, steps=steps))

    schedule, protocol = plan.job.schedule, plan.protocols[len(plan.protocols) // 2]
    timed = schedule.steps
    if (plan.job.agent, plan.job.engine) != ("q", "compiled"):
        timed = max(schedule.eval_every, min(timed, _TIMED_DEEP_STEPS))
    shortened(schedule.eval_every).run(protocol, [0])  # Compiles.
    job, start = shortened(timed), time.perf_counter()
    job.run(protocol, [0])
    return (time.perf_counter() - start) * schedule.steps / timed


def report(experiment: Experiment, folder: Path, seeds: int | None = None) -> Iterator[str]:
    """Write the experiment's figure and claims from the seeds that all of its sweeps have."""
    results: dict[str, SweepResult] = {}
    yield f"\n{experiment.name}"
    for name, run in experiment.runs().items():
        path = folder / _SWEEPS / run.folder
        stored = load_sweep(path) if (path / manifest.FILE_NAME).exists() else None
        if stored is None or not {*run.protocols} <= {*stored.protocols}:
            yield f"Partial: {run.folder} has not started, so there is nothing to draw yet."
            return
        results[name] = stored.select(run.protocols, seeds)
    complete = min(_leading_seeds(result) for result in results.values())
    if missing := sum(result.missing for result in results.values()):
        yield f"Partial: {missing:,} runs are missing. Repeat the command to finish it."
    if complete:
        if any(len(r.seeds(label)) > complete for r in results.values() for label in r.protocols):
            results = {name: result.select(seeds=complete) for name, result in results.items()}
        yield from _publish(experiment, results, folder, complete)


def _leading_seeds(result: SweepResult) -> int:
    """How many seeds, counted from 0 without a gap, every protocol has."""
    rows = map(result.seeds, result.protocols)
    return min(int((seeds == np.arange(len(seeds))).sum()) for seeds in rows)


def _publish(experiment: Experiment, results: Results, folder: Path, seeds: int) -> Iterator[str]:
    with np.errstate(divide="ignore", invalid="ignore"):  # Medians may be infinite.
        style.save(experiment.figure(results), folder / f"{experiment.name}.png")
        checked = experiment.claims(results)
    if seeds < summary.FEWEST_SEEDS:
        checked = [claim._replace(verdict=claims.INCONCLUSIVE) for claim in checked]
    rows = [
        {
            "claim": c.text,
            "measure": c.measure,
            **c.number._asdict(),
            "seeds": seeds,
            "verdict": c.verdict,
        }
        for c in checked
    ]
    write_csv(folder / f"{experiment.name}-claims.csv", rows)
    sweeps = [
        {"sweep": name, **row}
        for name, data in results.items()
        for row in summary.summary_rows(data)
    ]
    write_csv(folder / f"{experiment.name}-summary.csv", sweeps)
    if experiment.table is not None:
        table = experiment.table(results)
        write_csv(folder / f"{experiment.name}-table.csv", table)
        yield summary.aligned([list(table[0]), *([*map(str, row.values())] for row in table)])
    for claim in checked:
        yield f"  {claim.verdict + ':':<15}{claim.text}\n{'':17}{claim.number}: {claim.measure}"
    yield f"Seeds: {seeds:,}. Figure: {folder / experiment.name}.png"
