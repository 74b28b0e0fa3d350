"""Telling an env's states apart, by what a snapshot knows. Nothing here knows a task."""

import itertools
from collections.abc import Hashable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting.foreign.snapshots.journal import SCALARS
from gym_resetting.foreign.snapshots.state import saves_itself
from gym_resetting.foreign.stack import comes_from, is_library_env, is_minigrid

_MAX_DEPTH = 4
_MAX_NUMBERS = 4096


def places_of(env: gym.Env) -> "Places":
    base = env.unwrapped
    if is_minigrid(base):
        return _MiniGrid(base)
    if comes_from(base, "ale_py"):
        return _Atari(base)
    return _MuJoCo(base) if hasattr(getattr(base, "data", None), "qpos") else Places(base)


class Places:
    """For a plain Python env: its attributes are its state, apart from those that only count."""

    def __init__(self, base: Any) -> None:
        self.base = base
        self._runs: list[list[dict[str, Hashable]]] = [[]]
        self._clocks: set[str] = set()
        self.are_discrete = False  # Whether the very same state can be reached twice.

    def look(self, observation: Any, ended: bool) -> None:
        """See one step of a random walk."""
        self._runs[-1].append(self._attributes())
        if ended:
            self._runs.append([])

    def settle(self) -> None:
        """Draw conclusions from the walk."""
        steps = [pair for run in self._runs for pair in itertools.pairwise(run)]
        seen = [state for run in self._runs for state in run]
        self._clocks = {name for name in seen[0] if _is_clock(name, steps)}
        runs = [[self._key(state) for state in run] for run in self._runs]
        whole_numbers = not any(_has_fraction(key) for key in _varying(seen, self._clocks))
        self.are_discrete = whole_numbers or any(len(set(run)) < len(run) for run in runs)
        self._runs = []

    def identity(self, observation: Any) -> Hashable:
        """Equal for two states only if they are the same, clocks aside."""
        state = self._key(self._attributes())
        return state if is_library_env(self.base) else (state, self._hidden_by_clocks(observation))

    def facets(self, observation: Any) -> list[Hashable]:
        """Coarser names for the state. A search favours states whose facets are rare."""
        return []

    def coordinates(self, observation: Any) -> np.ndarray:
        """Where the state lies, in numbers that change smoothly."""
        return numbers_in(observation)

    def _hidden_by_clocks(self, observation: Any) -> Hashable:
        """What was taken for a clock may be a position, so then the observation counts too."""
        opaque = self._clocks or saves_itself(self.base)
        return numbers_in(observation).tobytes() if opaque else None

    def _attributes(self) -> dict[str, Hashable]:
        base = self.base
        if saves_itself(base):
            state = base.save_state()
            parts = enumerate(state) if isinstance(state, (tuple, list)) else [("state", state)]
            named = state.items() if isinstance(state, dict) else parts
            return {str(name): _frozen(value, 0) for name, value in named}
        if is_library_env(base) and hasattr(base, "s"):
            return {"s": int(base.s)}
        own = vars(base).items()
        return {name: _frozen(value, 0) for name, value in own if name not in ("P", "metadata")}

    def _key(self, attributes: dict[str, Hashable]) -> Hashable:
        return tuple(value for name, value in attributes.items() if name not in self._clocks)


class _Known(Places):
    def look(self, observation: Any, ended: bool) -> None:
        pass

    def settle(self) -> None:
        pass


class _MiniGrid(_Known):
    def settle(self) -> None:
        self.are_discrete = True

    def identity(self, observation: Any) -> Hashable:
        cells = enumerate(self.base.grid.grid)
        things = tuple((at, *cell.encode()) for at, cell in cells if cell and cell.type != "wall")
        return self._agent(), things

    def facets(self, observation: Any) -> list[Hashable]:
        agent = self._agent()
        return [agent[:2], agent]

    def _agent(self) -> tuple[Any, ...]:
        base = self.base
        carried = base.carrying and base.carrying.encode()
        return int(base.agent_pos[0]), int(base.agent_pos[1]), int(base.agent_dir), carried


class _MuJoCo(_Known):
    def coordinates(self, observation: Any) -> np.ndarray:
        return np.array(self.base.data.qpos)


class _Atari(_Known):
    def coordinates(self, observation: Any) -> np.ndarray:
        return np.array(self.base.ale.getRAM(), float)


def numbers_in(observation: Any) -> np.ndarray:
    """An observation's numbers in a row, thinned out if they are many. Text is left out."""
    if isinstance(observation, (dict, tuple, list)):
        parts = observation.values() if isinstance(observation, dict) else observation
        numbers = np.concatenate([np.empty(0), *map(numbers_in, parts)])
    else:
        array = np.ravel(observation)
        numbers = array if array.dtype.kind in "biuf" else np.empty(0)
    return numbers[:: 1 + len(numbers) // _MAX_NUMBERS].astype(float)


def _frozen(value: Any, depth: int) -> Hashable:
    if type(value) in SCALARS:
        return value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        return tuple(value.ravel().tolist()) if value.size <= 16 else hash(value.tobytes())
    if depth >= _MAX_DEPTH or isinstance(value, (gym.Space, gym.Env, type)) or callable(value):
        return None
    if isinstance(value, (set, frozenset)):
        return frozenset(_frozen(item, depth + 1) for item in value)
    if isinstance(value, dict):
        return tuple(_frozen(item, depth + 1) for item in value.items())
    if isinstance(value, (list, tuple)) or type(value).__name__ == "deque":
        return tuple(_frozen(item, depth + 1) for item in value)
    if type(value).__module__.startswith(("gymnasium.", "gym_resetting.", "numpy.", "random")):
        return None
    return _frozen(getattr(value, "__dict__", None), depth + 1) or getattr(value, "name", None)


def _is_clock(name: str, steps: list[tuple[dict[str, Any], dict[str, Any]]]) -> bool:
    """Whether an attribute changed by the same amount at every step, or grew as a log does."""

    def size(value: Any) -> float:
        return len(value) if isinstance(value, tuple) else value

    try:
        changes = {round(size(after[name]) - size(before[name]), 9) for before, after in steps}
    except (TypeError, KeyError):
        return False
    return len(changes) == 1 and changes != {0}


def _varying(states: list[dict[str, Hashable]], clocks: set[str]) -> Iterator[Hashable]:
    for state in states:
        for name, value in state.items():
            if name not in clocks and value != states[0].get(name):
                yield value


def _has_fraction(value: Any) -> bool:
    if isinstance(value, (tuple, frozenset)):
        return any(map(_has_fraction, value))
    return isinstance(value, float) and not value.is_integer()
