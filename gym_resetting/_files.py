"""Writing files so that a crash leaves the old content or the new, never a part."""

import contextlib
import csv
import io
import math
import os
import shutil
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

TEMPORARY_SUFFIX = ".partial"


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
    for folder in (path.parent, *(folder.parent for folder in new_folders)):
        _sync(folder)


def _sync(folder: Path) -> None:
    """A new name survives a power cut only once its folder is on disk too."""
    with contextlib.suppress(OSError):  # Windows, and some network file systems, cannot do it.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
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
