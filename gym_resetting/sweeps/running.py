"""Carrying out a plan: find what is missing, compute it, and store each batch as it finishes."""

import contextlib
import itertools
import math
import threading
import traceback
import warnings
from collections.abc import Generator, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from pathlib import Path
from typing import Any, NamedTuple

import joblib

from gym_resetting import _checks, _memory
from gym_resetting._progress import Bar, Slot, reporting_to
from gym_resetting.analysis.passage import exact_passage
from gym_resetting.interop.workers import cancelling, packed, unpacked, worker_processes
from gym_resetting.learners.q_settings import QSettings
from gym_resetting.protocols import Protocol
from gym_resetting.sweeps.job import Job
from gym_resetting.sweeps.plan import Plan
from gym_resetting.sweeps.resuming import check_folder, extended_manifest
from gym_resetting.sweeps.store import Entry, Manifest, Store, locked, pack

_UPDATES_PER_BATCH = 32_000_000  # Under a second: little to lose, and little overhead.
_PROCESS_BYTES = {"compiled": 0, "plain": 2**28, "sb3": 2**29}  # What a worker starts with.
# Past these, the search speedup would take minutes, and is left unknown.
_MAX_SEARCH_STATES, _MAX_SEARCH_WORK = 500_000, 5e10  # Work is states times steps.


class SweepError(RuntimeError):
    """A replicate or a worker failed. The batches that had finished are kept.

    Attributes:
        result: A `SweepResult` of the runs that had finished, or None if there are none.
    """

    result: Any = None


class Batch(NamedTuple):
    protocol: int  # An index into the plan's protocols.
    seeds: range


# A failure is returned, not raised, so that it cannot overtake results still on their way.
_Outcome = tuple[Batch, bytes | SweepError, set[str]]  # The last are a worker's warnings.
_Work = tuple[Job, list[Protocol], str]  # The last is the fingerprint of the settings.


def checked_workers(plan: Plan, workers: int | None, scheduler: Any) -> int:
    """The number of local workers, which by default is what the cores and the memory allow."""
    if workers is not None and scheduler is not None:
        raise ValueError("give workers or scheduler, not both: a cluster has its own workers")
    if not (scheduler is None or isinstance(scheduler, str) or hasattr(scheduler, "submit")):
        raise ValueError(f"scheduler must be an address or a Dask Client, got {scheduler!r}")
    tables = 24.0 * plan.pairs
    if plan.job.agent == "q":
        tables += QSettings(**plan.job.hyperparameters).bytes_for(plan.pairs)
    if workers is None:
        workers = _memory.default_workers(tables + _PROCESS_BYTES[plan.job.engine])
    workers = _checks.integer("workers", workers, 1, 4096)
    size = tables * min(workers, plan.runs) if scheduler is None else 0
    _memory.fits_in_memory(f"the tables of {workers} workers", size, "lower workers")
    return workers


@contextlib.contextmanager
def opened(plan: Plan, folder: Path | None) -> Iterator[tuple[Manifest, Store, list[Batch]]]:
    """Lock the folder and add the plan to it. Gives all that it holds, and the batches to run."""
    if folder is not None:
        check_folder(folder)
    with locked(folder) if folder else contextlib.nullcontext():
        manifest = extended_manifest(plan, folder, _new_entry)
        store = manifest.store(folder)
        batches = missing_batches(plan, store)
        if folder is not None:
            if count := len(store.damaged):
                warnings.warn(f"redoing {count} damaged batch(es) in {folder}", stacklevel=5)
            store.clear_debris(folder)
            manifest.write(folder)
        yield manifest, store, batches


def _new_entry(plan: Plan, protocol: Protocol) -> Entry:
    """A protocol's entry, with a random walker's median passage time where that is affordable."""
    median, rate = None, protocol.nominal_rate
    if plan.model is not None and plan.model.n_states <= _MAX_SEARCH_STATES:
        with contextlib.suppress(ValueError):  # Past the limits of the exact method.
            if search := exact_passage(plan.env, plan.model, protocol):
                work = min(search.mean, 45 / (rate or 1e-300)) * plan.model.n_states
                median = None if work > _MAX_SEARCH_WORK else search.median
    is_infinite, seeds = median == math.inf, plan.seeds_of(protocol)
    return Entry(seeds, rate, None if is_infinite else median, is_infinite, method=protocol._method)


def missing_batches(plan: Plan, store: Store) -> list[Batch]:
    """What the plan asks for and the store lacks. Runs of an earlier method do not count."""
    first, job, batches = plan.settings["first_seed"], plan.job, []
    for index, protocol in enumerate(plan.protocols):
        stored = store.batches(protocol.label, protocol._method)
        done = {seed for seeds, _ in stored for seed in seeds.tolist()}
        asked = range(first, first + plan.seeds_of(protocol))
        for is_done, run in itertools.groupby(asked, done.__contains__):
            if not is_done:
                seeds, size = [*run], 1
                if job.agent == "q" and job.is_compiled(protocol):
                    updates = QSettings(**job.hyperparameters).updates_a_step(plan.pairs)
                    fitting = _UPDATES_PER_BATCH // (job.schedule.steps * updates)
                    size = max(1, min(fitting, 64, plan.seeds // 4))
                batches += [Batch(index, range(s, seeds[-1] + 1)[:size]) for s in seeds[::size]]
    # Seed by seed, so that a partial sweep already compares every protocol.
    return sorted(batches, key=lambda batch: batch.seeds.start)


def compute(
    plan: Plan, batches: list[Batch], store: Store, workers: int, scheduler: Any, progress: bool
) -> None:
    """Run these batches, here or on a cluster, and store each as it finishes."""
    sizes = [float(len(batch.seeds)) for batch in batches]
    order, told = {batch: index for index, batch in enumerate(batches)}, set[str]()
    name = plan.title or plan.settings["env"]["name"]
    work = plan.job, plan.protocols, store.fingerprint
    with Bar(sizes, plan.runs - sum(sizes), progress, desc=name, unit=" runs") as bar:
        if scheduler is None:
            outcomes = _run_locally(work, batches, min(workers, len(batches)), bar)
        else:
            outcomes = _run_on_cluster(work, batches, scheduler)
        with contextlib.closing(outcomes):
            for batch, result, messages in outcomes:
                if isinstance(result, SweepError):
                    if store.folder is not None:
                        result.args = (f"{result}. Finished work is kept in {store.folder}",)
                    raise result
                protocol = plan.protocols[batch.protocol]
                store.add(protocol.label, protocol._method, batch.seeds, result)
                bar.finish(order[batch])
                for message in messages - told:
                    warnings.warn(message, stacklevel=4)
                told |= messages


def _run_locally(
    work: _Work, batches: list[Batch], workers: int, bar: Bar
) -> Generator[_Outcome, None, None]:
    """Compiled code releases the GIL, so threads serve it; Python code needs processes."""
    job, protocols, _ = work
    in_this_process = all(map(job.is_compiled, protocols)) or workers == 1
    sent = work if in_this_process else packed(work)
    with joblib.parallel_config("threading") if in_this_process else worker_processes():
        parallel = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1)
        run = joblib.delayed(_run_batch)
        outcomes = parallel(run(sent, batch, bar.slot(at)) for at, batch in enumerate(batches))
    try:
        with cancelling(outcomes):
            for outcome in outcomes:  # noqa: UP028 (`yield from` would close it with a warning)
                yield outcome
    except BrokenExecutor as error:
        raise SweepError(f"a worker process died, perhaps out of memory: {error}") from error


def _run_on_cluster(
    work: _Work, batches: list[Batch], client: Any
) -> Generator[_Outcome, None, None]:
    """Results come back over the network, so workers need no shared disk."""
    distributed = _checks.optional_module("distributed", "dask")
    with contextlib.ExitStack() as stack:
        if isinstance(client, str):
            try:
                client = stack.enter_context(distributed.Client(client, set_as_default=False))
            except (OSError, ValueError) as error:
                raise ValueError(f"no Dask scheduler answers at {client!r}: {error}") from error
        # A task, not scattered data: it is sent once, and made again if its worker dies.
        sent = client.submit(bytes, packed(work), pure=False)
        futures = {client.submit(_run_batch, sent, batch, pure=False) for batch in batches}
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                yield future.result()
                futures.remove(future)  # Frees the worker's copy.
        except (distributed.KilledWorker, CancelledError) as error:
            raise SweepError(f"the cluster lost a batch: {error}") from error
        finally:
            if client.status == "running":
                client.cancel(list(futures))


def _run_batch(work: _Work | bytes, batch: Batch, slot: Slot | None = None) -> _Outcome:
    what, seeds = "a worker that was loading the env or agent", batch.seeds
    remedy = ". Install there what they import, at the same versions, or use local workers"
    try:
        job, protocols, fingerprint = unpacked(work) if isinstance(work, bytes) else work
        protocol = protocols[batch.protocol]
        which = f"seed {seeds[0]}" if len(seeds) == 1 else f"seeds {seeds[0]} to {seeds[-1]}"
        what, remedy = f"{which} under protocol '{protocol.label}'", ""
        # Catching warnings is not safe among threads, which a Dask worker has.
        relays = isinstance(work, bytes) and threading.current_thread() is threading.main_thread()
        catching: Any = (
            warnings.catch_warnings(record=True) if relays else contextlib.nullcontext([])
        )
        with reporting_to(slot), catching as caught:
            curves = job.run(protocol, seeds)
        content = pack(fingerprint, protocol.label, protocol._method, seeds, curves)
        return batch, content, {str(warning.message) for warning in caught}
    except Exception as error:
        failure = SweepError(f"{what} raised {type(error).__name__}: {error}{remedy}")
        failure.add_note(traceback.format_exc())
        return batch, failure, set()
