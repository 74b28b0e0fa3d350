"""How long a reproduction will take on this machine."""

import dataclasses
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from gym_resetting.sweeps import manifest
from gym_resetting.sweeps.job import Job
from gym_resetting.sweeps.plan import Plan
from gym_resetting.sweeps.running import missing_batches
from gym_resetting.sweeps.store import Store

_TIMED_STEPS = 4000  # Of a run in Python.
_FEW_RUNS = 24  # For fewer, timing whole runs would be a large part of the work.


def estimated_core_seconds(plans: dict[Path, Plan], workers: int) -> float:
    """Time a sample of each plan, and scale it to the runs still missing."""
    total = 0.0
    for folder, plan in plans.items():
        missing = plan.runs
        if (folder / manifest.FILE_NAME).exists():
            stored = manifest.Manifest.read(folder)
            store = Store(folder, stored.fingerprint, stored.schedule.n_checkpoints)
            missing = sum(len(batch.seeds) for batch in missing_batches(plan, store))
        if missing:
            total += missing * _seconds_per_run(plan, workers, missing)
    return total


def _seconds_per_run(plan: Plan, workers: int, runs: int) -> float:
    """Compiled runs are timed whole, since they slow as they learn, and with every core busy."""
    schedule, compiled = plan.job.schedule, plan.job.engine == "compiled"
    timed = schedule.steps if compiled and runs >= _FEW_RUNS else min(schedule.steps, _TIMED_STEPS)

    def shortened(steps: int) -> Job:
        shorter = {"steps": steps, "eval_every": min(steps, schedule.eval_every)}
        # A test that stands for fewer training steps is shortened to match.
        shorter["horizon"] = max(1, schedule.horizon * shorter["eval_every"] // schedule.eval_every)
        return dataclasses.replace(plan.job, schedule=dataclasses.replace(schedule, **shorter))

    protocols = [p for p in plan.protocols if plan.job.is_compiled(p)] or plan.protocols[:1]
    shortened(1).run(protocols[0], [0])  # Compiles, or imports.
    job, threads = shortened(timed), workers if compiled else 1
    rounds = 3 if compiled and (job.stop_at or job.agent == "q") else 1

    def seconds(seed: int) -> float:
        start = time.perf_counter()
        job.run(protocols[seed % len(protocols)], [seed])
        return time.perf_counter() - start

    with ThreadPoolExecutor(threads) as pool:
        times = list(pool.map(seconds, range(threads * rounds)))
    return sum(times) / len(times) * schedule.steps / timed
