"""NumPy archives that are read without pickle, and measured before they are unpacked."""

import io
import math
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from gym_resetting._files import write_atomically

_LONGEST_ARRAY_HEADER = 2**14
# What reading a damaged archive, or making sense of what it holds, may raise.
DAMAGE = (
    *(ValueError, LookupError, TypeError, EOFError, RuntimeError, OSError, SyntaxError),
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError),
)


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
