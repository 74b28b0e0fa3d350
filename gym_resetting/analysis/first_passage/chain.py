"""The uniform random walker on a tabular model, as a Markov chain."""

import functools
import threading
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gym_resetting._jit import jit
from gym_resetting.analysis.first_passage.elimination import Elimination
from gym_resetting.model import TabularModel

_NEGLIGIBLE = 1e-290  # Below this, probabilities would soon be slow subnormals.


class Law(NamedTuple):
    """By step, from 0: the chance to reach a goal then, to fail then, and to be still going."""

    goal: np.ndarray
    failure: np.ndarray
    alive: np.ndarray


class Walker:
    """`onward[s, t]` is the chance of a step from s to t that does not end the episode."""

    def __init__(self, model: TabularModel) -> None:
        chance = model.probability / model.legal.sum(axis=1)[:, None, None]
        goes_on = (chance > 0) & ~model.terminated
        self.model = model
        self.onward = sparse.csr_array(
            (chance[goes_on], (np.nonzero(goes_on)[0], model.successor[goes_on])),
            shape=(model.n_states, model.n_states),
        )
        self.goal = (chance * model.goal).sum(axis=(1, 2))
        self.failure = (chance * (model.terminated & ~model.goal)).sum(axis=(1, 2))
        endings = sparse.csr_array(np.array([self.goal, self.failure]))
        inflow = sparse.csr_array(sparse.vstack([self.onward.T, endings]))
        inflow.sort_indices()
        rows = (inflow.indptr.astype(np.int64), inflow.indices.astype(np.int64), inflow.data)
        self._inflow = (*rows, _stencil_runs(*rows))
        self._walks: dict[bytes, Propagation] = {}
        self._lock = threading.Lock()

    def reset_free(self, start: np.ndarray, steps: int) -> Law:
        """The law of one episode with no resets. It is kept, since all renewal sums build on it."""
        with self._lock:
            if start.tobytes() not in self._walks:
                self._walks[start.tobytes()] = Propagation(self, start)
            return self._walks[start.tobytes()].up_to(steps)

    @functools.cached_property
    def elimination(self) -> Elimination:
        """It is the same at every reset rate."""
        return Elimination(self.onward)

    def steps_to_goal(self, start: np.ndarray) -> float:
        """The fewest steps from any state in `start`'s support to a goal."""
        return float(steps_from(self.onward, start > 0)[self.goal > 0].min(initial=np.inf) + 1)


_LATEST: dict[str, Walker] = {}


def walker_on(model: TabularModel) -> Walker:
    """The latest walker is kept, since questions about one task tend to come together."""
    walker = _LATEST.get(model.fingerprint) or Walker(model)
    _LATEST.clear()
    _LATEST[model.fingerprint] = walker
    return walker


def steps_from(graph: sparse.sparray, sources: np.ndarray) -> np.ndarray:
    if not sources.any():
        return np.full(len(sources), np.inf)
    edges = sparse.csr_matrix(graph > 0, dtype=float)
    edges.indices, edges.indptr = edges.indices.astype(np.int32), edges.indptr.astype(np.int32)
    return csgraph.dijkstra(edges, indices=np.flatnonzero(sources), unweighted=True, min_only=True)


class Propagation:
    """The walker's distribution, moved on step by step. Failed mass is gone, or is `recycled`."""

    def __init__(self, walker: Walker, start: np.ndarray, recycled: bool = False) -> None:
        self.mass = np.append(start, (0.0, 0.0))
        self._inflow = walker._inflow
        self._recycle = walker.model.start if recycled else np.empty(0)
        self._law = np.array([[0.0], [0.0], [1.0]])

    @property
    def steps(self) -> int:
        return self._law.shape[1] - 1

    def advance(self, by_step: np.ndarray, by_state: np.ndarray, restart: np.ndarray) -> None:
        """Take `len(by_step)` steps, with the reset rate `by_step[t] * by_state[s]`."""
        more = np.zeros((3, len(by_step)))
        for first in range(0, len(by_step), 4096):  # In pieces, so that Ctrl-C is heard.
            piece = slice(first, first + 4096)
            columns = (row[piece] for row in more)
            _propagate(
                *self._inflow, self.mass, by_step[piece], by_state, restart, self._recycle, *columns
            )
        self._law = np.concatenate([self._law, more], axis=1)

    def up_to(self, steps: int) -> Law:
        """The law so far, extended without resets if need be."""
        while self.steps < steps:
            if self._law[2, -1] <= 1e-30 * self._law[0].sum():  # What is left cannot show.
                self._law = np.pad(self._law, ((0, 0), (0, steps - self.steps)))
            else:
                count = min(steps - self.steps, max(4096, self.steps))
                self.advance(np.zeros(count), np.empty(0), np.empty(0))
        return Law(*self._law[:, : steps + 1])


@jit(fastmath={"reassoc"})
def _propagate(
    row_starts: np.ndarray,
    sources: np.ndarray,
    chances: np.ndarray,
    runs: np.ndarray,
    mass: np.ndarray,
    by_step: np.ndarray,
    by_state: np.ndarray,
    restart: np.ndarray,
    recycle: np.ndarray,
    goal: np.ndarray,
    failure: np.ndarray,
    alive: np.ndarray,
) -> None:
    n = len(mass) - 2
    now, then = mass.copy(), mass.copy()
    for step in range(len(by_step)):
        _flow(row_starts, sources, chances, runs, now, then)
        now, then = then, now
        goal[step], failure[step] = now[n], now[n + 1]
        if by_step[step] > 0:
            moved = 0.0
            for state in range(n):
                moved += now[state] * by_step[step] * by_state[state]
                now[state] *= 1 - by_step[step] * by_state[state]
            for state in range(n):
                now[state] += moved * restart[state]
        for state in range(len(recycle)):
            now[state] += failure[step] * recycle[state]
        total = 0.0
        for state in range(n):
            now[state] = now[state] if now[state] > _NEGLIGIBLE else 0.0
            total += now[state]
        alive[step] = total
    mass[:] = now


@jit()
def _stencil_runs(row_starts: np.ndarray, sources: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Where the runs of rows begin that are one row shifted along, as a grid's interior is."""
    begins = np.ones(len(row_starts), np.bool_)
    for row in range(1, len(row_starts) - 1):
        a, b, c = row_starts[row - 1], row_starts[row], row_starts[row + 1]
        if b - a == c - b:
            shifted = np.all(sources[a:b] + 1 == sources[b:c])
            begins[row] = not (shifted and np.all(chances[a:b] == chances[b:c]))
    return np.flatnonzero(begins)


@jit(_nrt=False, fastmath={"contract"})
def _flow(
    row_starts: np.ndarray,
    sources: np.ndarray,
    chances: np.ndarray,
    runs: np.ndarray,
    now: np.ndarray,
    then: np.ndarray,
) -> None:
    """`then = inflow @ now`. Over a run each entry is one vector operation, not many look-ups."""
    for run in range(len(runs) - 1):
        first, length = runs[run], runs[run + 1] - runs[run]
        if length == 1:
            total = 0.0
            for entry in range(row_starts[first], row_starts[first + 1]):
                total += chances[entry] * now[sources[entry]]
            then[first] = total
            continue
        into = then[first : first + length]
        for i in range(length):
            into[i] = 0.0
        for entry in range(row_starts[first], row_starts[first + 1]):
            chance, source = chances[entry], now[sources[entry] : sources[entry] + length]
            for i in range(length):
                into[i] += chance * source[i]
