"""A Q-table's rows and columns for an env's spaces, and its file."""

import contextlib
import json
import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from gym_resetting import _checks
from gym_resetting._files import DAMAGE, declared_bytes, declared_shape, read_array, write_archive
from gym_resetting._identity import describe
from gym_resetting.envs.network import NetworkEnv
from gym_resetting.interop.naming import as_env
from gym_resetting.interop.values import CONSTANTS
from gym_resetting.interop.wrappers import altering_wrappers
from gym_resetting.learners.q_rules import Agent
from gym_resetting.learners.q_settings import QSettings

FORMAT_VERSION = 2
_LONGEST_HEADER = 2**26
_MOST_REMEMBERED = 2**18


class SpaceIndex:
    """A bijection between a discrete space, or a tuple of them, and `range(size)`."""

    def __init__(self, name: str, space: spaces.Space) -> None:
        self._name, self.space = name, space
        self._axes = _axes(name, space)
        self.size = math.prod(count for _, count in self._axes)
        self._first = int(space.start) if isinstance(space, spaces.Discrete) else None
        self._indices: dict[Any, int] = {}

    def index(self, element: Any) -> int:
        try:
            key = tuple(element.ravel().tolist()) if type(element) is np.ndarray else element
            index = self._indices.get(key)
        except TypeError:  # A list, or a tuple that holds an array.
            return self._index(element)
        if index is None:
            index = self._index(element)
            # Other kinds, such as tensors, may be hashed by identity and yet change.
            if len(self._indices) < _MOST_REMEMBERED and _is_plain(key):
                self._indices[key] = index
        return index

    def _index(self, element: Any) -> int:
        digits = [element] if type(element) is int else _digits(element)
        fits = len(digits) == len(self._axes)
        index = 0
        for digit, (start, count) in zip(digits, self._axes, strict=False):
            fits = fits and 0 <= digit - start < count and digit == int(digit)
            index = index * count + digit - start
        if not fits:
            raise ValueError(f"{self._name} {element!r} is not in {self.space}")
        return int(index)

    def element(self, index: int) -> Any:
        if self._first is not None:
            return self._first + index
        digits = []
        for start, count in reversed(self._axes):
            index, digit = divmod(index, count)
            digits.append(start + digit)
        return _assemble(self.space, digits)


def _is_plain(key: Any) -> bool:
    return all(map(_is_plain, key)) if type(key) is tuple else type(key) in CONSTANTS


def _axes(name: str, space: spaces.Space) -> list[tuple[int, int]]:
    if isinstance(space, spaces.Discrete):
        return [(int(space.start), int(space.n))]
    if isinstance(space, spaces.MultiDiscrete):
        return list(zip(space.start.ravel().tolist(), space.nvec.ravel().tolist(), strict=True))
    if isinstance(space, spaces.MultiBinary):
        return [(0, 2)] * math.prod(space.shape)
    if isinstance(space, spaces.Tuple):
        return [axis for part in space.spaces for axis in _axes(name, part)]
    raise ValueError(
        f"tabular Q-learning needs a discrete {name} space (Discrete, MultiDiscrete, MultiBinary "
        f"or a Tuple of them), got {space}. Discretise the env, or use a deep learner: "
        "ResetAwareDQN, or --agent dqn in a sweep"
    )


def _digits(element: Any) -> list[Any]:
    if isinstance(element, (tuple, list)):
        return [digit for part in element for digit in _digits(part)]
    return np.ravel(element).tolist()


def _assemble(space: spaces.Space, stack: list[int]) -> Any:
    if isinstance(space, spaces.Discrete):
        return stack.pop()
    if isinstance(space, spaces.Tuple):
        return tuple(_assemble(part, stack) for part in space.spaces)
    shape = space.shape or ()
    return np.array([stack.pop() for _ in range(math.prod(shape))], space.dtype).reshape(shape)


def write_agent(path: Path, agent: Agent, details: dict[str, Any], env: gym.Env) -> None:
    """Write what was learned, and a header with these details and, if it can be said, the env."""
    arrays: dict[str, Any] = {"q_table": agent.q.reshape(-1, agent.actions.count[0])}
    if agent.memory is not None and agent.memory.tables.size:
        arrays["double_tables"] = agent.memory.tables.reshape(2, *arrays["q_table"].shape)
    if agent.memory is not None and agent.run["replay_steps"]:
        stored = int(agent.run["remembered"][0])
        arrays["replay"] = np.roll(agent.memory.entries[:stored], -stored)  # The oldest first.
    spec, recipe = env.unwrapped.spec, None
    if spec is not None and not (altering_wrappers(env) or isinstance(env.unwrapped, NetworkEnv)):
        kwargs = {key: value for key, value in spec.kwargs.items() if key != "render_mode"}
        recipe = {"id": spec.id, "kwargs": describe(kwargs)}
    header = json.dumps({"format_version": FORMAT_VERSION, "env": recipe, **details})
    write_archive(path, header=np.array(header), **arrays)


def read_details(path: Path) -> tuple[dict[str, Any], tuple[int, ...]]:
    """The header and the shape of the table, which is not unpacked yet."""
    with _reading(path) as archive:
        if declared_bytes(archive, "header") > _LONGEST_HEADER:
            raise ValueError("the header is too long")
        details = json.loads(read_array(archive, "header").item())
        if (version := details["format_version"]) <= FORMAT_VERSION:
            shape, dtype = declared_shape(archive, "q_table")
            if dtype != np.float64 or not {"settings", "seed", "env"} <= details.keys():
                raise ValueError("not an agent")
            QSettings(**details["settings"])
            for name in ("num_timesteps", "resets", "goals"):
                _checks.integer(name, details[name], 0)
            return details, shape
    raise ValueError(
        f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}; "
        "upgrade gym-resetting"
    )


def read_into(path: Path, agent: Agent) -> None:
    """Fill a new agent whose table has the right shape, with all that its settings have use for."""
    with _reading(path) as archive:
        table, memory, names = read_array(archive, "q_table"), agent.memory, archive.namelist()
        agent.q[:] = table.ravel()
        if memory is not None and memory.tables.size and "double_tables.npy" in names:
            if declared_shape(archive, "double_tables") != ((2, *table.shape), np.float64):
                raise ValueError("the tables do not fit")
            memory.tables[:] = read_array(archive, "double_tables").reshape(2, -1)
        if memory is not None and agent.run["replay_steps"] and "replay.npy" in names:
            (stored,), dtype = declared_shape(archive, "replay")
            if dtype != memory.entries.dtype or stored > len(memory.entries):
                raise ValueError("the transitions do not fit")
            memory.entries[:stored], agent.run["remembered"] = read_array(archive, "replay"), stored
            # Compiled code checks no index.
            for name, count in zip(("state", "action"), table.shape, strict=True):
                if memory.entries[name].max() >= count:
                    raise ValueError("a transition lies outside the table")


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[zipfile.ZipFile]:
    with path.expanduser().open("rb") as file:
        try:
            yield zipfile.ZipFile(file)
        except DAMAGE as error:
            raise ValueError(f"{path} is damaged, or was not written by QLearner.save") from error


def saved_env(details: dict[str, Any]) -> gym.Env:
    """Make the registered env that a header names."""
    recipe = details["env"]
    # Only registered ids: "module:id" would let a file choose what gets imported.
    if recipe is None or recipe["id"] not in gym.registry or ":" in recipe["id"]:
        raise ValueError("the saved agent's env cannot be made from an id; pass env to load")
    return as_env(recipe["id"], recipe["kwargs"])
