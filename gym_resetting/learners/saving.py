"""The file format of a saved `QLearner`: a NumPy archive with the table and a JSON header."""

import contextlib
import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting import _checks
from gym_resetting._archives import (
    DAMAGE,
    declared_bytes,
    declared_shape,
    read_array,
    write_archive,
)
from gym_resetting._identity import describe
from gym_resetting.making.naming import as_env
from gym_resetting.stack.layers import altering_wrappers

FORMAT_VERSION = 1
_LONGEST_HEADER = 2**26


def write_agent(path: Path, q_table: np.ndarray, details: dict[str, Any], env: gym.Env) -> None:
    spec, recipe = env.unwrapped.spec, None
    if spec is not None and not altering_wrappers(env):
        kwargs = {key: value for key, value in spec.kwargs.items() if key != "render_mode"}
        recipe = {"id": spec.id, "kwargs": describe(kwargs)}
    header = json.dumps({"format_version": FORMAT_VERSION, "env": recipe, **details})
    write_archive(path, q_table=q_table, header=np.array(header))


def read_details(path: Path) -> tuple[dict[str, Any], tuple[int, ...]]:
    """The header and the shape of the table, which is not unpacked yet."""
    with _reading(path) as archive:
        if declared_bytes(archive, "header") > _LONGEST_HEADER:
            raise ValueError("the header is too long")
        details = json.loads(read_array(archive, "header").item())
        version = details["format_version"]
        if version <= FORMAT_VERSION:
            shape, size = declared_shape(archive, "q_table")[0], declared_bytes(archive, "q_table")
            if not {"settings", "seed", "env"} <= details.keys():
                raise ValueError("not an agent")
            for name in ("num_timesteps", "resets", "goals"):
                _checks.integer(name, details[name], 0)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade gym-resetting"
        )
    _checks.fits_in_memory(f"the Q-table in {path}", size, "load it on a larger machine")
    return details, shape


def read_table(path: Path) -> np.ndarray:
    with _reading(path) as archive:
        if (q_table := read_array(archive, "q_table")).dtype != float:
            raise ValueError("not an agent")
        return q_table


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[zipfile.ZipFile]:
    with path.expanduser().open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                yield archive
        except DAMAGE as error:
            raise ValueError(f"{path} is damaged, or was not written by QLearner.save") from error


def saved_env(details: dict[str, Any]) -> gym.Env:
    recipe = details["env"]
    # Only registered ids: "module:id" would let a file choose what gets imported.
    if recipe is None or recipe["id"] not in gym.registry or ":" in recipe["id"]:
        raise ValueError("the saved agent's env cannot be made from an id; pass env to load")
    return as_env(recipe["id"], recipe["kwargs"])
