"""Adding a plan to what a folder holds, without ever pooling runs that are not alike."""

import contextlib
import dataclasses
import platform
import warnings
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

from gym_resetting.envs.grid import Grid
from gym_resetting.envs.model import TabularModel
from gym_resetting.interop.randomness import GlobalStreams
from gym_resetting.interop.trial_walk import trial_walk
from gym_resetting.interop.workers import is_users_module
from gym_resetting.interop.wrappers import CHECKERS, Does, does, layers, listed_name
from gym_resetting.protocols import Protocol
from gym_resetting.protocols.restart import RestartDistribution
from gym_resetting.sweeps.digests import CODE, VALUE, digests_of
from gym_resetting.sweeps.job import Job
from gym_resetting.sweeps.plan import Plan
from gym_resetting.sweeps.store import BATCHES, FILE_NAME, Entry, Manifest

_PACKAGES = ("gym-resetting", "gymnasium", "numpy", "scipy", "numba", "stable-baselines3", "torch")
# Attributes of envs and SB3 models that no result depends on, or that the settings cover.
_IGNORED = {"spec", "_cached_spec", "render_mode", "P", "verbose", "tensorboard_log", "device"}
_RUN = Does.RECORDS | Does.ADAPTS  # Wrappers whose state belongs to the run, and not to the env.
_WALK = "what the env does from seed 0"


def check_folder(folder: Path, own: str = BATCHES) -> None:
    """Refuse a path at which a sweep would overwrite something else. Ours have the folder `own`."""
    if folder.is_file():
        raise ValueError(f"out must be a folder, but {folder} is a file")
    is_ours = (folder / FILE_NAME).exists() or (folder / own).exists()
    for path in (folder / "summary.csv", folder / "sweep.png"):
        if path.exists() and not is_ours:
            raise ValueError(f"{path} is not a sweep's and would be lost; use another folder")


def check_resumable(plan: Plan, folder: Path | None) -> None:
    """Raise if the folder holds runs that are not like the plan's. Nothing is written."""
    if folder and (folder / FILE_NAME).exists():
        with warnings.catch_warnings(action="ignore"):  # They are given when the plan is run.
            extended_manifest(plan, folder, lambda plan, protocol: Entry(1, None))


def extended_manifest(
    plan: Plan, folder: Path | None, new_entry: Callable[[Plan, Protocol], Entry]
) -> Manifest:
    """The folder's manifest with the plan added. Raises if the stored runs are not alike."""
    manifest = Manifest(plan.settings, {}, [], plan.notes)
    if folder is not None:
        # What differs between two looks, such as a log or a clock, is left out.
        digests = dict(sorted(_job_digests(plan.job).items() & _job_digests(plan.job).items()))
        if (folder / FILE_NAME).exists():
            manifest = Manifest.read(folder)
            manifest.check_settings(plan.settings, folder)
            digests = _merged(manifest.witness, digests, folder, plan.job.engine == "compiled")
        manifest = dataclasses.replace(manifest, notes=plan.notes, witness=digests)
    for protocol in plan.protocols:
        _set_earlier_method_apart(manifest, protocol, folder)
        digests, entry = _protocol_digests(protocol), manifest.protocols.get(protocol.label)
        digests = digests if entry is None else _merged(entry.witness, digests, folder)
        entry = entry or new_entry(plan, protocol)
        seeds = max(entry.seeds, plan.seeds_of(protocol))
        manifest.protocols[protocol.label] = dataclasses.replace(
            entry, seeds=seeds, witness=digests
        )
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    if versions not in manifest.versions:
        manifest.versions.append(versions)
    return manifest


def _set_earlier_method_apart(manifest: Manifest, protocol: Protocol, folder: Path | None) -> None:
    label = protocol.label
    if label not in manifest.protocols or manifest.protocols[label].method == protocol._method:
        return
    entry = manifest.protocols.pop(label)
    if any(manifest.store(folder).batches(label, entry.method)):
        kept = f"{label} (method {entry.method})"
        manifest.protocols[kept] = dataclasses.replace(entry, superseded=label)
        warnings.warn(
            f"{folder} holds runs of an earlier method of {label}. They are kept apart, as "
            f"'{kept}', and {label} is run afresh.",
            stacklevel=6,
        )


def _merged(
    stored: dict[str, str], now: dict[str, str], folder: Path | None, is_compiled: bool = True
) -> dict[str, str]:
    """Refuse a digest that has changed. One that a side lacks proves nothing: libraries grow."""
    if changed := [name for name in now if stored.get(name, now[name]) != now[name]]:
        more = f", and {len(changed) - 3} more" if len(changed) > 3 else ""
        raise ValueError(
            f"{folder} holds a sweep with other settings: since it ran, there is a change in "
            f"{'; '.join(changed[:3])}{more}. Undo the change, or use another folder"
        )
    # The settings alone decide a compiled run, unless it has code of the user's.
    if (_has(CODE, now) or not is_compiled) and not _has(VALUE, stored):
        warnings.warn(
            f"{folder} is from an earlier release, so a change that you have made since to your "
            "env, agent or protocol may go unseen. If there was one, use another folder.",
            stacklevel=6,
        )
    return stored | now


def _has(kind: str, digests: dict[str, str]) -> bool:
    return any(name.startswith(kind) for name in digests)


def _protocol_digests(protocol: Protocol) -> dict[str, str]:
    rule = protocol.timing if type(protocol) is RestartDistribution else protocol
    digests = digests_of({"the protocol": rule})
    return digests if _has(CODE, digests) else {}  # Ours are known by their labels.


def _job_digests(job: Job) -> dict[str, str]:
    values = {"success": job.success, "set_state": job.set_state, **job.hyperparameters}
    values |= job.aids.settings if job.aids else {}
    with GlobalStreams(0).in_use(), contextlib.closing(job.make_env()) as env:
        with contextlib.suppress(Exception):  # A replicate will report it, with its seed.
            env.reset(seed=0)
        parts = [x for x in layers(env) if not (does(x) & _RUN or listed_name(x) in CHECKERS)]
        digests, walk = digests_of(values | _attributes(parts)), trial_walk(env, warn=False)
        digests[_WALK + " by legal actions" * walk.has_masks] = walk.behaviour
        if callable(job.agent):  # The model that it builds says more than its code can.
            from gym_resetting.interop.vec_envs import vec_layers

            model = job.sample_model(env)
            network = {"the agent's network": str(model.policy)}
            digests |= digests_of(network | _attributes([model, *vec_layers(model.env)]))
    return digests


def _attributes(parts: list[Any]) -> dict[str, list[Any]]:
    """Each part's class and attributes, but for a library's private ones, which releases change."""
    found: dict[str, list[Any]] = {}
    for part in parts:
        kind = type(part)
        for name, value in {"class": kind, **vars(part)}.items():
            is_private = name.startswith("_") and not is_users_module(kind.__module__)
            if not (is_private or name in _IGNORED or isinstance(value, (TabularModel, Grid))):
                found.setdefault(f"{kind.__name__}.{name}", []).append(value)
    return found
