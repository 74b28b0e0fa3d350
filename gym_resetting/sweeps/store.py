"""Finished batches of replicates, in a folder or in memory."""

import contextlib
import dataclasses
import io
import json
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from gym_resetting._files import TEMPORARY_SUFFIX, write_atomically
from gym_resetting._identity import digest
from gym_resetting.learners.curves import Curves

BATCHES = "batches"
LOCK = ".lock"
_BATCH_NAME = re.compile(r"\d+-\d+\.npz")  # Anything else was left by a person or a system.
_HEADER_BYTES, _CHECKPOINT_BYTES = 2**20, 128  # Generous bounds, the second for each seed.
_FORMAT_1_ARRAYS = ("test_steps", "test_return", "episodes", "front")


def pack(fingerprint: str, label: str, seeds: range, curves: Curves) -> bytes:
    """An `.npz` archive. Its header says whose it is, and the zip checksums reveal damage."""
    header = {"settings": fingerprint, "protocol": label, "arrays": list(curves.arrays())}
    arrays = {"header": np.array(json.dumps(header)), "seeds": np.array(seeds), **curves.arrays()}
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
    return content.getvalue()


def _unpack(
    content: bytes, name: str, checkpoints: int
) -> tuple[dict[str, Any], np.ndarray, Curves]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        first, last = map(int, name.removesuffix(".npz").split("-"))
        size = sum(member.file_size for member in archive.infolist())
        if size > _HEADER_BYTES + _CHECKPOINT_BYTES * checkpoints * (last - first + 1):
            raise ValueError("the batch would unpack to more than its seeds can have")

        def array(name: str) -> np.ndarray:
            # `read` tests the checksum before NumPy parses anything.
            return np.lib.format.read_array(io.BytesIO(archive.read(f"{name}.npy")))

        header, seeds = json.loads(array("header").item()), array("seeds")
        stored = {name: array(name) for name in header.pop("arrays", _FORMAT_1_ARRAYS)}
    curves = Curves.blank(len(seeds), stored["test_steps"].shape[1])
    whole = all(array.shape == curves.front.shape for array in stored.values())
    if not whole or name != f"{seeds[0]}-{seeds[-1]}.npz":
        raise ValueError("the batch is not what its name says")
    return header, seeds, dataclasses.replace(curves, **stored)


class Store:
    """Holds the batches of the sweep whose settings have this fingerprint."""

    def __init__(self, folder: Path | None, fingerprint: str, checkpoints: int) -> None:
        self.folder, self.fingerprint, self._checkpoints = folder, fingerprint, checkpoints
        self.damaged: set[Path] = set()
        self._in_memory: dict[Path, bytes] = {}

    def add(self, label: str, seeds: range, content: bytes) -> None:
        path = self._folder_of(label) / f"{seeds.start}-{seeds.stop - 1}.npz"
        if self.folder is None:
            self._in_memory[path] = content
        else:
            write_atomically(path, content)

    def batches(self, label: str) -> Iterator[tuple[np.ndarray, Curves]]:
        """The seeds and curves of each sound batch. Damaged ones are noted and passed over."""
        folder = self._folder_of(label)
        if self.folder is None:
            paths = [path for path in self._in_memory if path.parent == folder]
        else:
            paths = sorted(
                p for p in folder.glob("*") if _BATCH_NAME.fullmatch(p.name) and p.is_file()
            )
        for path in paths:
            try:
                content = self._in_memory.get(path) or path.read_bytes()
            except FileNotFoundError:  # A running sweep has just cleared it away.
                continue
            try:
                header, seeds, curves = _unpack(content, path.name, self._checkpoints)
            except Exception:  # Damaged bytes can make zipfile raise almost anything.
                self.damaged.add(path)
                continue
            if header != {"settings": self.fingerprint, "protocol": label}:
                raise ValueError(
                    f"{path} comes from a sweep with other settings. Use those settings, undo "
                    "any edit of the manifest, or move the file away"
                )
            yield seeds, curves

    def clear_debris(self) -> None:
        """Remove damaged batches, and the halves that a killed run left. Hold the lock for this."""
        if self.folder is not None:
            for path in [*self.damaged, *(self.folder / BATCHES).glob(f"*/.*{TEMPORARY_SUFFIX}")]:
                path.unlink(missing_ok=True)
        self.damaged.clear()

    def _folder_of(self, label: str) -> Path:
        name = f"{re.sub(r'[^A-Za-z0-9]+', '_', label)[:32]}-{digest(label)}"
        return (self.folder or Path()) / BATCHES / name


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
