"""Running batches on threads, on processes or on a Dask cluster."""

import contextlib
import threading
import traceback
import warnings
from collections.abc import Generator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from typing import Any, NamedTuple

import joblib

from gym_resetting import _checks
from gym_resetting._progress import Bar, Slot, reporting_to
from gym_resetting.protocols import Protocol
from gym_resetting.sweeps.code_for_workers import packed, unpacked
from gym_resetting.sweeps.job import Job
from gym_resetting.sweeps.manifest import stored_name
from gym_resetting.sweeps.store import pack
from gym_resetting.sweeps.workers import cancelling, worker_processes


class SweepError(RuntimeError):
    """A replicate or a worker failed. The batches that had finished are kept.

    Attributes:
        result: A `SweepResult` of the runs that had finished, or None if there are none.
    """

    result: Any = None


class Batch(NamedTuple):
    protocol: int  # An index into the sweep's protocols.
    seeds: range


class Work(NamedTuple):
    job: Job
    protocols: list[Protocol]
    fingerprint: str


class Outcome(NamedTuple):
    """A failure is returned, not raised, so that it cannot overtake results still on their way."""

    batch: Batch
    content: bytes = b""
    error: str = ""
    trace: str = ""
    warnings: tuple[str, ...] = ()  # From a worker process, to be given once by the caller's.


def run_batch(work: Work | bytes, batch: Batch, slot: Slot | None = None) -> Outcome:
    try:
        job, protocols, fingerprint = unpacked(work) if isinstance(work, bytes) else work
    except Exception as error:
        message = (
            f"a worker could not load the env or agent ({type(error).__name__}: {error}). Install "
            "there what they import, at the same versions, or use local workers"
        )
        return Outcome(batch, error=message, trace=traceback.format_exc())
    protocol, seeds = protocols[batch.protocol], batch.seeds
    try:
        with reporting_to(slot), _warnings_kept(isinstance(work, bytes)) as caught:
            curves = job.run(protocol, seeds)
        told = tuple({str(warning.message): None for warning in caught})
        name = stored_name(protocol.label, protocol._method)
        return Outcome(batch, pack(fingerprint, name, seeds, curves), warnings=told)
    except Exception as error:
        which = f"seed {seeds[0]}" if len(seeds) == 1 else f"seeds {seeds[0]} to {seeds[-1]}"
        message = (
            f"{which} under protocol '{protocol.label}' raised {type(error).__name__}: {error}"
        )
        return Outcome(batch, error=message, trace=traceback.format_exc())


def _warnings_kept(in_worker: bool) -> contextlib.AbstractContextManager[Any]:
    """Catching warnings is not safe among threads, which a Dask worker has."""
    if in_worker and threading.current_thread() is threading.main_thread():
        return warnings.catch_warnings(record=True)
    return contextlib.nullcontext([])


def run_locally(
    work: Work, batches: Sequence[Batch], workers: int, compiled: bool, bar: Bar
) -> Generator[Outcome, None, None]:
    """Compiled code releases the GIL, so threads serve it; Python code needs processes."""
    workers = min(workers, len(batches))
    in_this_process = compiled or workers == 1
    payload = work if in_this_process else packed(work)
    with joblib.parallel_config("threading") if in_this_process else worker_processes():
        parallel = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1)
        outcomes = parallel(
            joblib.delayed(run_batch)(payload, batch, bar.slot(index))
            for index, batch in enumerate(batches)
        )
    try:
        with cancelling(outcomes):
            for outcome in outcomes:  # noqa: UP028 (`yield from` would close it with a warning)
                yield outcome
    except BrokenExecutor as error:
        raise SweepError(f"a worker process died, perhaps out of memory: {error}") from error


def run_on_cluster(
    work: Work, batches: Sequence[Batch], scheduler: Any
) -> Generator[Outcome, None, None]:
    """Results come back over the network, so workers need no shared disk."""
    distributed = _checks.optional_module("distributed", "dask")
    with contextlib.ExitStack() as stack:
        client = scheduler
        if isinstance(scheduler, str):
            try:
                client = stack.enter_context(distributed.Client(scheduler, set_as_default=False))
            except (OSError, ValueError) as error:
                raise ValueError(f"no Dask scheduler answers at {scheduler!r}: {error}") from error
        # A task, not scattered data: it is sent once, and made again if its worker dies.
        payload = client.submit(bytes, packed(work), pure=False)
        futures = {client.submit(run_batch, payload, batch, pure=False) for batch in batches}
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                yield future.result()
                futures.remove(future)  # Frees the worker's copy.
        except (distributed.KilledWorker, CancelledError) as error:
            raise SweepError(f"the cluster lost a batch: {error}") from error
        finally:
            if client.status == "running":
                client.cancel(list(futures))
