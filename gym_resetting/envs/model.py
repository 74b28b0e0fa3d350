"""The tabular model: the one description of a finite task that envs, engines and analysis read."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from gymnasium import spaces

from gym_resetting import _memory
from gym_resetting._identity import digest

Outcomes = list[tuple[float, int, float, bool]]  # Probability, successor, reward, terminated.
MAX_STATES, MAX_PAIRS = 2**22, 2**25  # Of our envs. A pair is a state and an action.
_BYTES_AN_OUTCOME = 32  # While a model is built.


def check_size(what: str, n_states: int, n_actions: int, n_outcomes: int = 1) -> None:
    """Refuse an env of ours that is beyond the limits, or beyond this machine."""
    if n_states > MAX_STATES or n_states * n_actions > MAX_PAIRS:
        raise ValueError(
            f"{what} is too large for memory: it has {n_states:,} states with {n_actions:,} "
            f"actions each. The limits are {MAX_STATES:,} states, and {MAX_PAIRS:,} for the states "
            "times the actions"
        )
    size = _BYTES_AN_OUTCOME * n_states * n_actions * n_outcomes
    _memory.fits_in_memory(what, size, "make it smaller")


def numbers_of(space: Any) -> range:
    """The elements of a `Discrete` space."""
    return range(space.start, space.start + space.n)


def has_table(base: Any) -> bool:
    """Whether a bare env has such a table. An attribute `P` may well be something else."""
    kinds = base.observation_space, base.action_space
    if not (all(isinstance(each, spaces.Discrete) for each in kinds) and hasattr(base, "P")):
        return False
    table, states = base.P, numbers_of(base.observation_space)
    try:
        first_row = next(filter(None, (listed_outcomes(table, state) for state in states)))
        fits = all(len(outcome) == 4 for each in first_row.values() for outcome in each)
        if isinstance(table, Mapping):
            return fits and int(min(table)) in states and int(max(table)) in states
        return fits and states.start == 0
    except (StopIteration, TypeError, ValueError):
        return False


def listed_outcomes(table: Any, state: int, first_action: int = 0) -> dict[int, Outcomes]:
    """The outcomes of each action that the table lists for a state. Rows may be dicts or lists."""
    try:
        row = table[state]
    except LookupError:
        return {}
    pairs = (
        row.items()
        if isinstance(row, Mapping)
        else enumerate(() if row is None else row, first_action)
    )
    return {action: list(each) for action, each in pairs if each is not None and len(each)}


ToyTextP = Mapping[int, Mapping[int, Sequence[tuple[float, int, float, bool]]]]


@dataclass(frozen=True, eq=False)
class TabularModel:
    """A finite MDP. The first five arrays are indexed by `[state, action, outcome]`.

    Outcome 0 is the nominal one: no wind or slip on a grid, the likeliest elsewhere. Unused
    outcomes have probability zero, as have all those of an illegal action. `goal` marks the
    terminating outcomes that count as success. States and actions are numbered from 0, where the
    env's own numbers begin at `first_state` and `first_action`.
    """

    probability: np.ndarray
    successor: np.ndarray
    reward: np.ndarray
    terminated: np.ndarray
    goal: np.ndarray
    start: np.ndarray
    time_limit: int | None = None
    kinds: Any = None  # In our envs, each state's kind of cell, as `grid.py` numbers them.
    degrees: Any = None  # On a network, how many of each state's first actions are edges.
    open_width: int | None = None  # Of a grid with one start and nothing in the way.
    first_state: int = 0
    first_action: int = 0

    @property
    def n_states(self) -> int:
        return self.successor.shape[0]

    @property
    def n_actions(self) -> int:
        return self.successor.shape[1]

    @functools.cached_property
    def legal(self) -> np.ndarray:
        """By `[state, action]`. Every state has a legal action, if only one that ends at once."""
        return self.probability.max(axis=2) > 0

    @functools.cached_property
    def start_states(self) -> np.ndarray:
        return np.flatnonzero(self.start)

    @functools.cached_property
    def fingerprint(self) -> str:
        arrays = (self.probability, self.successor, self.reward, self.terminated, self.goal)
        shape = str((self.successor.shape, self.time_limit))
        return digest(shape, *map(np.ascontiguousarray, (*arrays, self.start)))

    @functools.cached_property
    def distance(self) -> np.ndarray:
        """Each state's fewest steps from a start. A grid counts no wind, slip or cliff."""
        n, starts = self.n_states, self.start_states
        if self.open_width:
            rows, columns = np.divmod(np.arange(n), self.open_width)
            return (abs(rows - rows[starts]) + abs(columns - columns[starts])).astype(float)
        from scipy.sparse import csgraph, csr_array

        onward = self.successor[..., 0]
        if self.kinds is None:  # In another's table, what follows an ending may be anything.
            continues = (self.probability > 0) & ~self.terminated
            onward = np.where(continues, self.successor, starts.item(0))
        rows = np.arange(0, onward.size + 1, onward.size // n, dtype=np.int32)
        graph = csr_array((np.ones(onward.size), onward.flatten(), rows), shape=(n, n))
        return csgraph.dijkstra(graph, indices=starts, unweighted=True, min_only=True)

    @functools.cached_property
    def goal_distance(self) -> float:
        arrives = (self.goal & (self.probability > 0)).any(axis=(1, 2))
        return float(self.distance[arrives].min(initial=np.inf) + 1)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # Nothing changes a model, so copies of an env can share it.

    def to_toy_text(self) -> ToyTextP:
        arrays = (self.probability, self.successor, self.reward, self.terminated)
        return {
            state: {
                action: [outcome for outcome in zip(*columns, strict=True) if outcome[0] > 0]
                for action, columns in enumerate(zip(*rows, strict=True))
                if any(columns[0])
            }
            for state, rows in enumerate(zip(*(array.tolist() for array in arrays), strict=True))
        }
