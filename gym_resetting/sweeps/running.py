"""Carrying out a plan: find what is missing, compute it, and store each batch as it finishes."""

import contextlib
import dataclasses
import itertools
import math
import threading
import traceback
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from pathlib import Path
from typing import Any, NamedTuple

import joblib

from gym_resetting import _checks
from gym_resetting._checks import default_workers
from gym_resetting._identity import digest
from gym_resetting._interrupts import obeying_ctrl_c
from gym_resetting._jit import announcing_compilation
from gym_resetting._progress import Bar, Slot, reporting_to
from gym_resetting.analysis.passage import exact_passage
from gym_resetting.interop.randomness import GlobalStreams
from gym_resetting.interop.trial_walk import trial_walk
from gym_resetting.interop.workers import (
    cancelling,
    is_users_module,
    packed,
    unpacked,
    worker_processes,
)
from gym_resetting.protocols import Protocol
from gym_resetting.sweeps.digests import WITH_WHOLE_PATHS, CodeDigests, package_folders, to_store
from gym_resetting.sweeps.job import Job
from gym_resetting.sweeps.plan import Plan
from gym_resetting.sweeps.store import (
    BATCHES,
    FILE_NAME,
    Entry,
    Manifest,
    Store,
    check_witness,
    installed_versions,
    locked,
    pack,
    stored_name,
)

# They say where a model logs, or how far it has come.
_NOT_SETTINGS = {"verbose", "tensorboard_log", "seed", "start_time", "device", "env", "lr_schedule"}


def digests_of_job(job: Job) -> dict[str, str]:
    """Taken twice. What differs between the two, such as a log or a clock, is left out."""
    first, second = _digests(job), _digests(job).parts
    steady = {name: value for name, value in first.parts.items() if second.get(name) == value}
    earlier = _digests(job, whole_paths=True).parts if first.has_shortened_a_path else {}
    return steady | {name + WITH_WHOLE_PATHS: value for name, value in earlier.items()}


def _digests(job: Job, whole_paths: bool = False) -> CodeDigests:
    with GlobalStreams(0).in_use(), contextlib.closing(job.make_env()) as env:
        digests = CodeDigests(() if whole_paths else package_folders(env))
        with contextlib.suppress(Exception):  # A replicate will report it, with its seed.
            env.reset(seed=0)
        digests.note_env(env)
        walk = trial_walk(env, warn=False)
        how = " by legal actions" * walk.has_masks
        digests.parts[f"what the env does from seed 0{how}"] = walk.behaviour
        digests.note("success", job.success)
        for name, function in {"guide": job.guide, "heuristic": job.heuristic}.items():
            if function is not None:
                digests.note(name, function)
        digests.note("set_state", job.set_state)
        digests.note("hyperparameters", job.hyperparameters)
        if callable(job.agent):
            from gym_resetting.sb3.replicate import build_model

            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # They would be about one copy, not a run's.
                model = build_model(job.agent, job.hyperparameters, [env], 0, job.schedule.steps)
            _note_model(digests, model)
    return digests


def _note_model(digests: CodeDigests, model: Any) -> None:
    """The model that an agent function built says more than the function's code can."""
    digests.note("the agent's class", type(model))
    digests.note("the agent's network", str(model.policy))
    for name, value in vars(model).items():
        if not name.startswith("_") and name not in _NOT_SETTINGS:
            digests.note(f"the agent's {name}", value)
    layer = model.env
    while hasattr(layer, "__dict__") and "venv" in vars(layer):
        plain = {k: v for k, v in vars(layer).items() if isinstance(v, (bool, int, float))}
        plain.pop("t_start", None)
        digests.note(f"the agent's {type(layer).__name__}", plain)
        layer = layer.venv


def digests_of_protocol(protocol: Protocol) -> dict[str, str]:
    digests = CodeDigests()
    for part in (protocol, getattr(protocol, "timing", None)):
        if part is not None and (is_users_module(type(part).__module__) or "#" in str(part)):
            digests.note(f"protocol {digest(str(part))}", part)
    return digests.parts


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


_STEPS_PER_BATCH = 32_000_000  # Under a second: little to lose, and little overhead.
_PROCESS_BYTES = {"compiled": 0, "plain": 2**28, "sb3": 2**29}  # What a worker starts with.
# Past these, the search speedup would take minutes, and is left unknown.
_MAX_SEARCH_STATES, _MAX_SEARCH_WORK = 500_000, 5e10  # Work is states times steps.
_OTHER_GUESS = (
    "Some runs are from a release whose guess at success took more dead ends and losses for wins."
)


def run_plan(
    plan: Plan,
    out: str | Path | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    progress: bool = True,
    result_of: Callable[[Manifest, Store], Any] | None = None,
) -> tuple[Manifest, Store]:
    """Returns the manifest of all that the folder holds, which may be more than the plan.

    Whatever ends the work early gets the runs that had finished, as the `result_of` them.
    """
    if workers is not None and scheduler is not None:
        raise ValueError("give workers or scheduler, not both: a cluster has its own workers")
    if not (scheduler is None or isinstance(scheduler, str) or hasattr(scheduler, "submit")):
        raise ValueError(f"scheduler must be an address or a Dask Client, got {scheduler!r}")
    tables = 32.0 * plan.model.n_states * plan.model.n_actions if plan.model else 0.0
    if workers is None:
        workers = default_workers(tables + _PROCESS_BYTES[plan.job.engine])
    workers = _checks.integer("workers", workers, 1, 4096)
    if scheduler is None:
        size = tables * min(workers, plan.runs)
        _checks.fits_in_memory(f"the tables of {workers} workers", size, "lower workers")
    folder = None if out is None else Path(out).expanduser().absolute()
    if folder is not None:
        _check_folder(folder)
    with locked(folder) if folder else contextlib.nullcontext(), announcing_compilation(progress):
        manifest = _extended_manifest(plan, folder)
        store = Store(folder, manifest.fingerprint, manifest.schedule.n_checkpoints)
        batches = missing_batches(plan, store)
        if store.damaged:
            warnings.warn(f"redoing {len(store.damaged)} damaged batch(es) in {out}", stacklevel=3)
        store.clear_debris()
        if folder is not None:
            manifest.write(folder)
        try:
            with obeying_ctrl_c():
                _compute(plan, batches, store, workers, scheduler, progress)
        except BaseException as error:
            if result_of is not None and _has_runs(manifest, store):
                vars(error)["result"] = result_of(manifest, store)
                if folder is None:
                    error.add_note("The finished runs are in this exception's `result`.")
            raise
    return manifest, store


def _has_runs(manifest: Manifest, store: Store) -> bool:
    names = (entry.stored_as(label) for label, entry in manifest.protocols.items())
    return any(next(store.batches(name), None) for name in names)


def _check_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"out must be a folder, but {folder} is a file")
    if (folder / FILE_NAME).exists() or (folder / BATCHES).exists():
        return
    for name in ("summary.csv", "sweep.png"):
        if (folder / name).exists():
            raise ValueError(
                f"{folder / name} is not a sweep's and would be lost; use another folder"
            )


def _extended_manifest(plan: Plan, folder: Path | None) -> Manifest:
    witness = {} if folder is None else digests_of_job(plan.job)
    manifest = Manifest(plan.settings, {}, [], plan.notes, to_store(witness))
    if folder is not None and (folder / FILE_NAME).exists():
        stored = Manifest.read(folder)
        stored.check_settings(plan.settings, folder)
        check_witness(stored.witness, witness, folder)
        is_blind = not stored.witness and plan.model is None and plan.job.engine != "compiled"
        if is_blind or _has_source(witness) > _has_source(stored.witness):
            warnings.warn(
                f"{folder} is from a release that did not record the source of your code, so a "
                "change to it may go unseen. If there was one, use another folder.",
                stacklevel=5,
            )
        notes = plan.notes + _notes_on_the_guess(stored, plan, folder)
        manifest = dataclasses.replace(
            stored, notes=notes, witness=to_store(witness | stored.witness)
        )
    for protocol in plan.protocols:
        _set_earlier_method_apart(manifest, protocol, folder)
        entry = manifest.protocols.get(protocol.label) or _new_entry(plan, protocol)
        code = digests_of_protocol(protocol)
        check_witness(entry.witness, code, folder)
        manifest.protocols[protocol.label] = dataclasses.replace(
            entry,
            seeds=max(entry.seeds, plan.seeds_of(protocol)),
            witness=to_store(code | entry.witness),
        )
    if installed_versions() not in manifest.versions:
        manifest.versions.append(installed_versions())
    return manifest


def _has_source(witness: dict[str, str]) -> bool:
    return any(name.startswith("the source of") for name in witness)


def _set_earlier_method_apart(manifest: Manifest, protocol: Protocol, folder: Path | None) -> None:
    label = protocol.label
    entry = manifest.protocols.get(label)
    if entry is None or entry.method == protocol._method:
        return
    del manifest.protocols[label]
    store = Store(folder, manifest.fingerprint, manifest.schedule.n_checkpoints)
    if next(store.batches(entry.stored_as(label)), None):
        kept = f"{label} (method {entry.method})"
        manifest.protocols[kept] = dataclasses.replace(entry, superseded=label)
        warnings.warn(
            f"{folder} holds runs of an earlier method of {label}. They are kept apart, as "
            f"'{kept}', and {label} is run afresh.",
            stacklevel=6,
        )


def _notes_on_the_guess(stored: Manifest, plan: Plan, folder: Path) -> list[str]:
    if _OTHER_GUESS in stored.notes:
        return [_OTHER_GUESS]
    if not stored.notes[:1] or "a guess:" not in stored.notes[0] or stored.notes[0] in plan.notes:
        return []
    warnings.warn(f"{folder}: {_OTHER_GUESS} If that matters, use another folder.", stacklevel=6)
    return [_OTHER_GUESS]


def _new_entry(plan: Plan, protocol: Protocol) -> Entry:
    entry = Entry(plan.seeds_of(protocol), protocol.nominal_rate, method=protocol._method)
    if plan.model is None or plan.model.n_states > _MAX_SEARCH_STATES:
        return entry
    try:
        search = exact_passage(plan.env, plan.model, protocol)
    except ValueError:  # Past the limits of the exact method. The sweep itself can still run.
        return entry
    if search is None:
        return entry
    propagated = min(search.mean, 45 / (protocol.nominal_rate or 1e-300))
    if math.isfinite(propagated) and propagated * plan.model.n_states > _MAX_SEARCH_WORK:
        return entry
    if math.isinf(search.median):
        return dataclasses.replace(entry, search_is_infinite=True)
    return dataclasses.replace(entry, search_median=search.median)


def missing_batches(plan: Plan, store: Store) -> list[Batch]:
    """What the plan asks for and the store lacks. Runs of an earlier method do not count."""
    first, job, batches = plan.settings["first_seed"], plan.job, []
    for index, protocol in enumerate(plan.protocols):
        stored = store.batches(stored_name(protocol.label, protocol._method))
        done = {seed for seeds, _ in stored for seed in seeds.tolist()}
        missing = [
            seed for seed in range(first, first + plan.seeds_of(protocol)) if seed not in done
        ]
        size = 1
        if missing and job.agent == "q" and job.is_compiled(protocol):
            size = max(1, min(_STEPS_PER_BATCH // job.schedule.steps, 64, plan.seeds // 4))
        batches += [Batch(index, seeds) for seeds in _runs(missing, size)]
    # Seed by seed, so that a partial sweep already compares every protocol.
    return sorted(batches, key=lambda batch: batch.seeds.start)


def _runs(seeds: list[int], size: int) -> Iterator[range]:
    """Cut sorted seeds into ranges of at most `size`."""
    for _, run in itertools.groupby(enumerate(seeds), lambda pair: pair[1] - pair[0]):
        consecutive = [seed for _, seed in run]
        for start in consecutive[::size]:
            yield range(start, min(start + size, consecutive[-1] + 1))


def _compute(
    plan: Plan, batches: list[Batch], store: Store, workers: int, scheduler: Any, progress: bool
) -> None:
    if not batches:
        return
    work = Work(plan.job, plan.protocols, store.fingerprint)
    sizes = [float(len(batch.seeds)) for batch in batches]
    done = plan.runs - sum(sizes)
    order, told = {batch: index for index, batch in enumerate(batches)}, set[str]()
    with Bar(sizes, done, progress, desc=plan.settings["env"]["name"], unit=" runs") as bar:
        if scheduler is None:
            compiled = all(map(plan.job.is_compiled, plan.protocols))
            outcomes = run_locally(work, batches, workers, compiled, bar)
        else:
            outcomes = run_on_cluster(work, batches, scheduler)
        with contextlib.closing(outcomes):
            for outcome in outcomes:
                batch = outcome.batch
                if outcome.error:
                    kept = f". Finished work is kept in {store.folder}" if store.folder else ""
                    error = SweepError(outcome.error + kept)
                    error.add_note(outcome.trace)
                    raise error
                protocol = plan.protocols[batch.protocol]
                store.add(
                    stored_name(protocol.label, protocol._method), batch.seeds, outcome.content
                )
                bar.finish(order[batch])
                for message in set(outcome.warnings) - told:
                    told.add(message)
                    warnings.warn(message, stacklevel=5)
