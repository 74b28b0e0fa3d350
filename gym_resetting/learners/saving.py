"""The file format of a saved `QLearner`: a NumPy archive with the table and a JSON header."""

import io
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting._files import write_atomically
from gym_resetting._identity import describe
from gym_resetting.envs.inspection import altering_wrappers, as_env

FORMAT_VERSION = 1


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
    content = io.BytesIO(path.read_bytes())
    try:
        with np.lib.npyio.NpzFile(content, allow_pickle=False) as archive:
            details = json.loads(archive["header"].item())
            if details["format_version"] <= FORMAT_VERSION:
                return archive["q_table"], details
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{path} is damaged, or was not written by QLearner.save") from error
    raise ValueError(
        f"{path} has format version {details['format_version']}, and this release reads up to "
        f"{FORMAT_VERSION}; upgrade gym-resetting"
    )


def saved_env(details: dict[str, Any]) -> gym.Env:
    recipe = details["env"]
    # Only registered ids: "module:id" would let a file choose what gets imported.
    if recipe is None or recipe["id"] not in gym.registry:
        raise ValueError("the saved agent's env cannot be made from an id; pass env to load")
    return as_env(recipe["id"], recipe["kwargs"])
