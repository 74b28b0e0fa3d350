"""Files that a crash cannot leave half written, and NumPy archives that open without pickle."""

import contextlib
import csv
import io
import math
import os
import shutil
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

TEMPORARY_SUFFIX = ".partial"
_LONGEST_ARRAY_HEADER = 2**14
# What reading a damaged archive, or making sense of what it holds, may raise.
DAMAGE = (
    *(ValueError, LookupError, TypeError, EOFError, RuntimeError, OSError, SyntaxError),
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError),
)


def real_path(path: str | os.PathLike[str]) -> Path:
    """Where a user's path leads, with `~` expanded and links followed."""
    return Path(os.path.realpath(Path(path).expanduser()))


def write_atomically(path: Path, content: bytes) -> None:
    """Write the file that `path` leads to. A link stays a link, and a file keeps its mode."""
    given, path = path, real_path(path)
    if os.path.lexists(path) and not (path.is_file() or path.is_dir()):
        raise ValueError(f"{given} is no regular file, and writing would replace it; name a file")
    new_folders = [folder for folder in path.parents if not folder.exists()]
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex}{TEMPORARY_SUFFIX}")
    try:
        with temporary.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):  # It is new, or the file system has no modes.
            shutil.copymode(path, temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
    # A new name survives a power cut only once its folder is on disk too. Windows cannot do that.
    for folder in (path.parent, *(folder.parent for folder in new_folders)):
        with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
            stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
            os.fsync(descriptor)


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write rows under their keys. A number that is not finite is an empty cell."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows({column: _cell(value) for column, value in row.items()} for row in rows)
    write_atomically(path, text.getvalue().encode())


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.10g}" if math.isfinite(value) else ""
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"  # A spreadsheet would run it as a formula.
    return value


def write_archive(path: Path, **arrays: Any) -> None:
    content = io.BytesIO()
    np.savez_compressed(content, **arrays)
    write_atomically(path, content.getvalue())


def declared_shape(archive: zipfile.ZipFile, name: str) -> tuple[tuple[int, ...], np.dtype]:
    """From the array's header alone: a small file may claim, or unpack to, a huge array."""
    with archive.open(f"{name}.npy") as member:
        # NumPy would read a header of any length before it refused it.
        head = io.BytesIO(member.read(_LONGEST_ARRAY_HEADER))
    first_version = np.lib.format.read_magic(head) == (1, 0)
    read = getattr(np.lib.format, f"read_array_header_{1 if first_version else 2}_0")
    shape, _, dtype = read(head)
    return shape, dtype


def declared_bytes(archive: zipfile.ZipFile, name: str) -> int:
    shape, dtype = declared_shape(archive, name)
    return math.prod(shape) * dtype.itemsize


def read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # Reaching the end is what makes zipfile test its checksum.
            raise ValueError("the array is longer than its header says")
    return array
