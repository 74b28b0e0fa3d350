"""The file format of a saved `QLearner`: a NumPy archive with the table and a JSON header."""

import contextlib
import io
import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting import _checks
from gym_resetting._files import write_atomically
from gym_resetting._identity import describe
from gym_resetting.foreign.naming import as_env
from gym_resetting.foreign.stack import altering_wrappers

FORMAT_VERSION = 1
_LONGEST_HEADER = 2**26
_DAMAGE = (ValueError, KeyError, TypeError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)


def write_agent(path: Path, q_table: np.ndarray, details: dict[str, Any], env: gym.Env) -> None:
    spec, recipe = env.unwrapped.spec, None
    if spec is not None and not altering_wrappers(env):
        kwargs = {key: value for key, value in spec.kwargs.items() if key != "render_mode"}
        recipe = {"id": spec.id, "kwargs": describe(kwargs)}
    header = json.dumps({"format_version": FORMAT_VERSION, "env": recipe, **details})
    archive = io.BytesIO()
    np.savez_compressed(archive, q_table=q_table, header=np.array(header))
    write_atomically(path, archive.getvalue())


def read_agent(path: Path) -> tuple[np.ndarray, dict[str, Any]]:
    with _reading(path) as archive:
        if _declared_bytes(archive, "header") > _LONGEST_HEADER:
            raise ValueError("the header is too long")
        details = json.loads(_array(archive, "header").item())
        version = details["format_version"]
        size = _declared_bytes(archive, "q_table") if version <= FORMAT_VERSION else 0
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade gym-resetting"
        )
    _checks.fits_in_memory(f"the Q-table in {path}", size, "load it on a larger machine")
    with _reading(path) as archive:
        q_table = _array(archive, "q_table")
        if q_table.dtype != float or not {"settings", "seed", "env"} <= details.keys():
            raise ValueError("not an agent")
        for name in ("num_timesteps", "resets", "goals"):
            _checks.integer(name, details[name], 0)
        return q_table, details


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[zipfile.ZipFile]:
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                yield archive
        except (*_DAMAGE, OSError, SyntaxError, tokenize.TokenError) as error:
            raise ValueError(f"{path} is damaged, or was not written by QLearner.save") from error


def _declared_bytes(archive: zipfile.ZipFile, name: str) -> int:
    """From the array's header alone: a small file may claim, or unpack to, a huge array."""
    with archive.open(f"{name}.npy") as member:
        first_version = np.lib.format.read_magic(member) == (1, 0)
        read = getattr(np.lib.format, f"read_array_header_{1 if first_version else 2}_0")
        shape, _, dtype = read(member)
    return math.prod(shape) * dtype.itemsize


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # Reaching the end is what makes zipfile test its checksum.
            raise ValueError("the array is longer than its header says")
    return array


def saved_env(details: dict[str, Any]) -> gym.Env:
    recipe = details["env"]
    # Only registered ids: "module:id" would let a file choose what gets imported.
    if recipe is None or recipe["id"] not in gym.registry or ":" in recipe["id"]:
        raise ValueError("the saved agent's env cannot be made from an id; pass env to load")
    return as_env(recipe["id"], recipe["kwargs"])
