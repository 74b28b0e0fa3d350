"""A sweep folder's manifest: its format version, settings, protocols and package versions."""

import contextlib
import dataclasses
import json
import platform
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any, Self

from gym_resetting import _checks
from gym_resetting._files import write_atomically
from gym_resetting._identity import digest
from gym_resetting.learners.curves import Schedule
from gym_resetting.learners.target import METRICS, Target
from gym_resetting.sweeps.code_digests import differences

FORMAT_VERSION = 3
FILE_NAME = "manifest.json"
_PACKAGES = ("gym-resetting", "gymnasium", "numpy", "scipy", "numba", "stable-baselines3", "torch")


@dataclass(frozen=True)
class Entry:
    """What a folder knows of one protocol. The protocol itself need not exist to read it."""

    seeds: int  # How many were asked for. Fewer may have finished.
    rate: float | None
    search_median: float | None = None  # None if unknown or infinite.
    search_is_infinite: bool = False
    witness: dict[str, str] = field(default_factory=dict)  # Of a user's own protocol.
    method: int = 1  # The protocol's `_method` when it ran. Formats 1 and 2 knew only the first.
    superseded: str | None = None  # Its label, once runs of a later method have taken that.

    def __post_init__(self) -> None:
        object.__setattr__(self, "seeds", _checks.integer("seeds", self.seeds))
        _checks.integer("method", self.method)
        for name in ("rate", "search_median"):
            _checks.real(name, getattr(self, name) or 0, 0)

    def stored_as(self, label: str) -> str:
        return stored_name(str(self.superseded or label), self.method)


def stored_name(label: str, method: int) -> str:
    """Each method's batches lie apart and say whose they are, so they can never be pooled."""
    return label if method == 1 else f"{label} method {method}"


@dataclass(frozen=True)
class Manifest:
    settings: dict[str, Any]
    protocols: dict[str, Entry]
    versions: list[dict[str, str]]  # One for each set of versions that has added to the folder.
    notes: list[str] = field(default_factory=list)  # What was assumed about the env.
    witness: dict[str, str] = field(default_factory=dict)  # Digests of the user's code and values.

    @property
    def schedule(self) -> Schedule:
        return Schedule(**self.settings["schedule"])

    @property
    def target(self) -> Target:
        return Target(**self.settings["target"])

    @property
    def fingerprint(self) -> str:
        return digest(json.dumps(self.settings, sort_keys=True))

    def write(self, folder: Path) -> None:
        seeds = max(entry.seeds for entry in self.protocols.values())
        write(folder, {"seeds": seeds, **dataclasses.asdict(self)})

    @classmethod
    def read(cls, folder: Path) -> Self:
        if not (folder / FILE_NAME).is_file():
            raise ValueError(f"{folder} holds no sweep: it has no {FILE_NAME}")
        with reading(folder) as content:
            if "experiments" not in content:
                entries = {"none": content["protocols"]["none"], **content["protocols"]}
                protocols = {label: Entry(**entry) for label, entry in entries.items()}
                # Format 1 has neither.
                later: dict[str, Any] = {"notes": [*map(str, content.get("notes", []))]}
                later |= {"witness": dict(content.get("witness", {}))}
                manifest = cls(content["settings"], protocols, content["versions"], **later)
                manifest._check()
                return manifest
        raise ValueError(f"{folder} holds a reproduction; its sweeps are the folders in runs/")

    def _check(self) -> None:
        _checks.choice("metric", self.target.metric, METRICS)
        _checks.real("threshold", self.target.threshold)
        _checks.integer("first_seed", self.settings["first_seed"], 0)
        for entry in self.protocols.values():
            size = 28.0 * entry.seeds * self.schedule.n_checkpoints
            _checks.fits_in_memory(self.settings["env"]["name"], size, "use a larger machine")

    def check_settings(self, settings: Mapping[str, Any], folder: Path) -> None:
        differences = list(_differences(self.settings, settings, ""))
        # The model and the target follow from other settings, so they are named only if alone.
        causes = [text for text in differences if not text.startswith(("model", "target"))]
        if differences:
            raise ValueError(
                f"{folder} holds a sweep with other settings: {'; '.join(causes or differences)}. "
                "Use the same settings, or another folder"
            )


def check_witness(stored: Mapping[str, str], now: Mapping[str, str], folder: Path | None) -> None:
    if changed := differences(stored, now):
        more = f", and {len(changed) - 3} more" if len(changed) > 3 else ""
        raise ValueError(
            f"{folder} holds a sweep with other settings: since it ran, there is a change in "
            f"{'; '.join(changed[:3])}{more}. Undo the change, or use another folder"
        )


def write(folder: Path, content: Mapping[str, Any]) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=1)
    write_atomically(folder / FILE_NAME, f"{text}\n".encode())


@contextlib.contextmanager
def reading(folder: Path) -> Iterator[dict[str, Any]]:
    """The manifest's content. Whatever goes wrong in the block is reported as damage to it."""
    try:
        content = json.loads((folder / FILE_NAME).read_bytes())
        if content["format_version"] <= FORMAT_VERSION:
            yield content
            return
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(
            f"{folder / FILE_NAME} is damaged ({error!r}). Delete that one file and repeat the "
            "command that made it: finished batches will be kept"
        ) from error
    raise ValueError(
        f"{folder} has format version {content['format_version']}, and this release reads up to "
        f"{FORMAT_VERSION}; upgrade gym-resetting"
    )


def _differences(stored: Any, asked: Any, path: str) -> Iterator[str]:
    if isinstance(stored, Mapping) and isinstance(asked, Mapping):
        for key in {**stored, **asked}:
            yield from _differences(stored.get(key), asked.get(key), f"{path}.{key}".lstrip("."))
    elif stored != asked and _sets_sorted(stored) != _sets_sorted(asked):
        yield f"{path} is {stored!r:.80} there and {asked!r:.80} here"


def _sets_sorted(setting: Any) -> str:
    """An object is described by its `repr`, which lists a set in the order of the hash seed."""
    return re.sub(r"\{([^{}:]*)\}", lambda found: str(sorted(found[1].split(", "))), repr(setting))


def installed_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
