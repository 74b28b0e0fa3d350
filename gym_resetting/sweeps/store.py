"""A sweep's folder: its manifest, and its finished batches of replicates."""

import contextlib
import dataclasses
import io
import json
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import filelock
import numpy as np

from gym_resetting import _checks, _memory
from gym_resetting._files import TEMPORARY_SUFFIX, read_array, write_atomically
from gym_resetting._identity import digest
from gym_resetting.learners.curves import Curves, Schedule
from gym_resetting.learners.evaluation import METRICS, Target

FORMAT_VERSION = 3
FILE_NAME, BATCHES, LOCK = "manifest.json", "batches", ".lock"
_BATCH_NAME = re.compile(r"\d+-\d+\.npz")  # Anything else was left by a person or a system.
_HEADER_BYTES, _CHECKPOINT_BYTES = 2**20, 128  # Generous bounds, the second for each seed.
_FORMAT_1_ARRAYS = ("test_steps", "test_return", "episodes", "front")


@dataclass(frozen=True)
class Entry:
    """What a folder knows of one protocol. The protocol itself need not exist to read it."""

    seeds: int  # How many were asked for. Fewer may have finished.
    rate: float | None
    search_median: float | None = None  # None if unknown or infinite.
    search_is_infinite: bool = False
    witness: dict[str, str] = field(default_factory=dict)  # Digests of a user's own protocol.
    method: int = 1  # The protocol's `_method` when it ran. Formats 1 and 2 knew only the first.
    superseded: str | None = None  # Its label, once runs of a later method have taken that.

    def __post_init__(self) -> None:
        object.__setattr__(self, "seeds", _checks.integer("seeds", self.seeds))
        _checks.integer("method", self.method)
        for name in ("rate", "search_median"):
            _checks.real(name, getattr(self, name) or 0, 0)


@dataclass(frozen=True)
class Manifest:
    """What a folder's runs were made with."""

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

    def store(self, folder: Path | None) -> "Store":
        return Store(folder, self.fingerprint, self.schedule.n_checkpoints)

    def write(self, folder: Path) -> None:
        seeds = max(entry.seeds for entry in self.protocols.values())
        write(folder, {"seeds": seeds, **dataclasses.asdict(self)})

    @classmethod
    def read(cls, folder: Path) -> Self:
        """Read and check a manifest of any format so far."""
        if not (folder / FILE_NAME).is_file():
            raise ValueError(f"{folder} holds no sweep: it has no {FILE_NAME}")
        with reading(folder) as content:
            if not content.keys() & {"experiments", "points"}:
                entries = {"none": content["protocols"]["none"], **content["protocols"]}
                protocols = {label: Entry(**entry) for label, entry in entries.items()}
                # Format 1 has neither.
                later = [*map(str, content.get("notes", []))], dict(content.get("witness", {}))
                manifest = cls(content["settings"], protocols, content["versions"], *later)
                manifest._check()
                return manifest
        kind, where = ("grid", "points") if "points" in content else ("reproduction", "runs")
        raise ValueError(f"{folder} holds a {kind}; its sweeps are the folders in {where}/")

    def _check(self) -> None:
        _checks.choice("metric", self.target.metric, METRICS)
        _checks.real("threshold", self.target.threshold)
        _checks.integer("first_seed", self.settings["first_seed"], 0)
        size = 28.0 * max(e.seeds for e in self.protocols.values()) * self.schedule.n_checkpoints
        _memory.fits_in_memory(self.settings["env"]["name"], size, "use a larger machine")

    def check_settings(self, settings: Mapping[str, Any], folder: Path) -> None:
        """Refuse settings that are not those of the stored runs, and name the differences."""
        if differences := list(_differences(self.settings, settings, "")):
            # The model and the target follow from other settings, so they are named only if alone.
            causes = [text for text in differences if not text.startswith(("model", "target"))]
            raise ValueError(
                f"{folder} holds a sweep with other settings: {'; '.join(causes or differences)}. "
                "Use the same settings, or another folder"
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


def write(folder: Path, content: Mapping[str, Any]) -> None:
    """Write a manifest with this content."""
    text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=1)
    write_atomically(folder / FILE_NAME, f"{text}\n".encode())


def listed(folder: Path, key: str, kind: Callable[[Any], Any]) -> list[Any]:
    """The "experiments" of a reproduction's folder, or the "points" of a grid's. Else nothing."""
    if not (folder / FILE_NAME).is_file():
        return []
    with reading(folder) as content:
        return [*map(kind, content.get(key, ()))]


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


def pack(fingerprint: str, label: str, method: int, seeds: range, curves: Curves) -> bytes:
    """An `.npz` archive. Its header says whose it is, and the zip checksums reveal damage."""
    arrays: dict[str, Any] = curves.arrays()
    header = {"settings": fingerprint, "protocol": _name(label, method), "arrays": list(arrays)}
    content = io.BytesIO()
    np.savez_compressed(content, header=json.dumps(header), seeds=seeds, **arrays)
    return content.getvalue()


def _name(label: str, method: int) -> str:
    """Each method's batches lie apart and say whose they are, so they can never be pooled."""
    return label if method == 1 else f"{label} method {method}"


class Store:
    """The batches of the sweep whose settings have this fingerprint, in a folder or in memory."""

    def __init__(self, folder: Path | None, fingerprint: str, checkpoints: int) -> None:
        self.folder, self.fingerprint, self._checkpoints = folder, fingerprint, checkpoints
        self.damaged: set[Path] = set()
        self._in_memory: dict[Path, bytes] = {}

    def add(self, label: str, method: int, seeds: range, content: bytes) -> None:
        """Store a batch that `pack` has made."""
        path = self._folder_of(_name(label, method)) / f"{seeds[0]}-{seeds[-1]}.npz"
        if self.folder is None:
            self._in_memory[path] = content
        else:
            write_atomically(path, content)

    def batches(self, label: str, method: int) -> Iterator[tuple[np.ndarray, Curves]]:
        """The seeds and curves of each sound batch. Damaged ones are noted and passed over."""
        folder = self._folder_of(name := _name(label, method))
        paths = [path for path in self._in_memory if path.parent == folder]
        if self.folder is not None:
            paths = [p for p in folder.glob("*") if _BATCH_NAME.fullmatch(p.name) and p.is_file()]
        for path in sorted(paths):
            try:
                content = self._in_memory.get(path) or path.read_bytes()
            except FileNotFoundError:  # A running sweep has just cleared it away.
                continue
            try:
                header, seeds, curves = self._unpack(content, *map(int, path.stem.split("-")))
            except Exception:  # Damaged bytes can make zipfile raise almost anything.
                self.damaged.add(path)
                continue
            if header != {"settings": self.fingerprint, "protocol": name}:
                raise ValueError(
                    f"{path} comes from a sweep with other settings. Use those settings, undo "
                    "any edit of the manifest, or move the file away"
                )
            yield seeds, curves

    def clear_debris(self, folder: Path) -> None:
        """Remove damaged batches, and the halves that a killed run left. Hold the lock for this."""
        for path in [*self.damaged, *(folder / BATCHES).glob(f"*/.*{TEMPORARY_SUFFIX}")]:
            path.unlink(missing_ok=True)

    def _folder_of(self, name: str) -> Path:
        readable = re.sub(r"[^A-Za-z0-9]+", "_", name)[:32]
        return Path(self.folder or "", BATCHES, f"{readable}-{digest(name)}")

    def _unpack(self, content: bytes, first: int, last: int) -> tuple[Any, np.ndarray, Curves]:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
            if size > _HEADER_BYTES + _CHECKPOINT_BYTES * self._checkpoints * (last - first + 1):
                raise ValueError("the batch would unpack to more than its seeds can have")
            header = json.loads(read_array(archive, "header").item())
            seeds = read_array(archive, "seeds")
            stored = {x: read_array(archive, x) for x in header.pop("arrays", _FORMAT_1_ARRAYS)}
        shapes = {array.shape for array in stored.values()}
        if shapes != {(len(seeds), self._checkpoints)} or (seeds[0], seeds[-1]) != (first, last):
            raise ValueError("the batch is not what its name says")
        return header, seeds, dataclasses.replace(Curves.blank(*shapes.pop()), **stored)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out. The system drops the lock when its holder dies, however it dies."""
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(folder / LOCK, timeout=0))
        except filelock.Timeout:
            raise ValueError(
                f"another run is writing to {folder}; wait for it, or use another folder"
            ) from None
        except (NotImplementedError, OSError):
            pass  # Some cluster file systems have no locks. Writes are atomic without one.
        yield
