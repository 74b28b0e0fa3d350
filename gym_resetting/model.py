"""The tabular model: the one description of a finite task that envs, engines and analysis read."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gym_resetting import _checks
from gym_resetting._identity import digest

ToyTextP = Mapping[int, Mapping[int, Sequence[tuple[float, int, float, bool]]]]


@dataclass(frozen=True, eq=False)
class TabularModel:
    """A finite MDP. The first five arrays are indexed by `[state, action, outcome]`.

    Outcome 0 is the nominal one: no wind on a grid, the likeliest elsewhere. Unused outcomes have
    probability zero. `goal` marks the terminating outcomes that count as success.
    """

    probability: np.ndarray
    successor: np.ndarray
    reward: np.ndarray
    terminated: np.ndarray
    goal: np.ndarray
    start: np.ndarray
    time_limit: int | None = None
    grid_shape: tuple[int, int] | None = None

    @property
    def n_states(self) -> int:
        return self.successor.shape[0]

    @property
    def n_actions(self) -> int:
        return self.successor.shape[1]

    @functools.cached_property
    def fingerprint(self) -> str:
        arrays = (self.probability, self.successor, self.reward, self.terminated, self.goal)
        shape = str((self.successor.shape, self.time_limit))
        return digest(shape, *(array.tobytes() for array in (*arrays, self.start)))

    @functools.cached_property
    def distance(self) -> np.ndarray:
        """Each state's distance from the start: Manhattan on a grid, else the fewest steps."""
        if self.grid_shape is not None:
            rows, columns = np.divmod(np.arange(self.n_states), self.grid_shape[1])
            origin = self.start.argmax()
            return (abs(rows - rows[origin]) + abs(columns - columns[origin])).astype(float)
        distance = np.full(self.n_states, np.inf)
        continues = (self.probability > 0) & ~self.terminated
        shell, steps = np.flatnonzero(self.start), 0
        while shell.size:
            distance[shell] = steps
            reached = np.unique(self.successor[shell][continues[shell]])
            shell, steps = reached[np.isinf(distance[reached])], steps + 1
        return distance

    @functools.cached_property
    def goal_distance(self) -> float:
        arrives = self.goal & (self.probability > 0)
        if self.grid_shape is not None:
            return float(self.distance[self.successor[arrives]].min(initial=np.inf))
        return float(self.distance[arrives.any(axis=(1, 2))].min(initial=np.inf) + 1)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # Nothing changes a model, so copies of an env can share it.

    def to_toy_text(self) -> ToyTextP:
        arrays = (self.probability, self.successor, self.reward, self.terminated)
        return {
            state: {
                action: [outcome for outcome in zip(*columns, strict=True) if outcome[0] > 0]
                for action, columns in enumerate(zip(*rows, strict=True))
            }
            for state, rows in enumerate(zip(*(array.tolist() for array in arrays), strict=True))
        }

    @classmethod
    def from_toy_text(cls, table: ToyTextP, start: Any, n_states: int, n_actions: int) -> Self:
        """Read a toy-text `P`. An ending is a goal if it pays, or if no ending pays more."""
        merged = {
            (state, action): _merge_duplicates(table[state][action])
            for state in range(n_states)
            for action in range(n_actions)
        }
        shape = (n_states, n_actions, max(map(len, merged.values())))
        _checks.fits_in_memory("the model", 64.0 * np.prod(shape), "use a smaller env")
        packed = np.zeros((*shape, 4))
        for pair, outcomes in merged.items():
            packed[pair][: len(outcomes)] = outcomes
        probability, successor, reward, ends = (packed[..., i].copy() for i in range(4))
        start = np.asarray(start, dtype=float)
        if (
            start.shape != (n_states,)
            or not np.allclose([*probability.sum(axis=2).ravel(), start.sum()], 1)
            or min(probability.min(), start.min(), successor.min()) < 0
            or successor.max() >= n_states
        ):
            raise ValueError(
                "the env's P and initial_state_distrib must hold probabilities that sum to 1, "
                f"over the states 0 to {n_states - 1}"
            )
        terminated = ends > 0
        goal = terminated & ((reward > 0) | (reward == reward[terminated].max(initial=-np.inf)))
        return cls(probability, successor.astype(np.int32), reward, terminated, goal, start)


def _merge_duplicates(
    outcomes: Sequence[tuple[float, int, float, bool]],
) -> list[tuple[float, int, float, bool]]:
    total: dict[tuple[int, float, bool], float] = {}
    for probability, successor, reward, terminated in outcomes:
        key = (int(successor), float(reward), bool(terminated))
        total[key] = total.get(key, 0.0) + probability
    return sorted(((p, *key) for key, p in total.items() if p != 0), key=lambda row: -row[0])
