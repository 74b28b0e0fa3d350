"""The uniform random walker on a tabular model, as a Markov chain."""

import functools
import threading
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from gym_resetting._jit import jit
from gym_resetting.analysis.elimination import Elimination, Rows
from gym_resetting.envs.model import TabularModel

_NEGLIGIBLE = 1e-290  # Below this, probabilities would soon be slow subnormals.
_STEPS_PER_CALL = 4096  # Of compiled code, in which Ctrl-C is not heard.
_LATEST: dict[str, "Walker"] = {}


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
        self.inflow = Rows.of(sparse.vstack([self.onward.T, endings]))
        self.stencil_runs = _stencil_runs(self.inflow)
        self._walks: dict[bytes, Propagation] = {}
        self._lock = threading.Lock()

    def reset_free(self, start: np.ndarray, steps: int) -> Law:
        """The law of one episode with no resets. It is kept, since all renewal sums build on it."""
        with self._lock:
            if start.tobytes() not in self._walks:
                self._walks[start.tobytes()] = Propagation(self, start, Restarts())
            return self._walks[start.tobytes()].up_to(steps)

    @functools.cached_property
    def elimination(self) -> Elimination:
        """One layout for every reset rate."""
        return Elimination(self.onward)


def walker_on(model: TabularModel) -> Walker:
    """The model's walker. The latest is kept, since questions about one task come together."""
    walker = _LATEST.get(model.fingerprint) or Walker(model)
    _LATEST.clear()
    _LATEST[model.fingerprint] = walker
    return walker


def fewest_steps(graph: sparse.sparray, start: np.ndarray, ending: np.ndarray) -> float:
    """The length of the shortest episode, given the chances to start and to end in each state."""
    edges = sparse.csr_matrix(graph > 0, dtype=float)
    edges.indices, edges.indptr = edges.indices.astype(np.int32), edges.indptr.astype(np.int32)
    steps = csgraph.dijkstra(edges, indices=np.flatnonzero(start), unweighted=True, min_only=True)
    return float(steps[ending > 0].min(initial=np.inf) + 1)


class Restarts(NamedTuple):
    """By state: the reset rate, and where the walker goes after a reset and after a failure."""

    rates: np.ndarray = np.empty(0)
    after_reset: np.ndarray = np.empty(0)
    after_failure: np.ndarray = np.empty(0)  # If it is empty, a failure ends the walk.


class Propagation:
    """The walker's distribution, moved on step by step, and its law so far."""

    def __init__(self, walker: Walker, start: np.ndarray, restarts: Restarts) -> None:
        self._walker, self._restarts = walker, restarts
        self.mass = np.append(start, (0.0, 0.0))  # By state, then the goal and the failure.
        self._law = np.array([[0.0, 0.0, 1.0]])

    @property
    def steps(self) -> int:
        return len(self._law) - 1

    def advance(self, factors: np.ndarray) -> None:
        """Take a step for each factor, by which the reset rates are then multiplied."""
        flow, pieces = (self._walker.inflow, self._walker.stencil_runs), [self._law]
        for first in range(0, len(factors), _STEPS_PER_CALL):
            piece = factors[first : first + _STEPS_PER_CALL]
            pieces.append(_propagate(*flow, self.mass, piece, self._restarts))
        self._law = np.concatenate(pieces)

    def up_to(self, steps: int) -> Law:
        """The law so far, extended without resets if need be."""
        while self.steps < steps:
            if self._law[-1, 2] <= 1e-30 * self._law[:, 0].sum():  # What is left cannot show.
                self._law = np.pad(self._law, ((0, steps - self.steps), (0, 0)))
            else:
                self.advance(np.zeros(min(steps - self.steps, max(4096, self.steps))))
        return Law(*self._law[: steps + 1].T)


@jit(fastmath={"reassoc"})
def _propagate(
    inflow: Rows, runs: np.ndarray, mass: np.ndarray, factors: np.ndarray, restarts: Restarts
) -> np.ndarray:
    """Move `mass` on, and return the law of these steps."""
    n, law = len(mass) - 2, np.empty((len(factors), 3))
    rates, after_reset, after_failure = restarts
    now, then = mass.copy(), mass.copy()
    for step, factor in enumerate(factors):
        _flow(inflow, runs, now, then)
        now, then = then, now
        goal, failure = now[n], now[n + 1]
        if factor > 0:
            moved = 0.0
            for state in range(n):
                moved += now[state] * factor * rates[state]
                now[state] *= 1 - factor * rates[state]
            for state in range(n):
                now[state] += moved * after_reset[state]
        for state in range(len(after_failure)):
            now[state] += failure * after_failure[state]
        alive = 0.0
        for state in range(n):
            now[state] = now[state] if now[state] > _NEGLIGIBLE else 0.0
            alive += now[state]
        law[step] = goal, failure, alive
    mass[:] = now
    return law


@jit()
def _stencil_runs(inflow: Rows) -> np.ndarray:
    """Where the runs of rows begin that are one row shifted along, as a grid's interior is."""
    starts, sources, chances = inflow
    begins = np.ones(len(starts), np.bool_)
    for row in range(1, len(starts) - 1):
        a, b, c = starts[row - 1], starts[row], starts[row + 1]
        if b - a == c - b:
            shifted = np.all(sources[a:b] + 1 == sources[b:c])
            begins[row] = not (shifted and np.all(chances[a:b] == chances[b:c]))
    return np.flatnonzero(begins)


@jit(_nrt=False, fastmath={"contract"})
def _flow(inflow: Rows, runs: np.ndarray, now: np.ndarray, then: np.ndarray) -> None:
    """`then = inflow @ now`. Over a run each entry is one vector operation, not many look-ups."""
    starts, sources, chances = inflow
    for run in range(len(runs) - 1):
        first, length = runs[run], runs[run + 1] - runs[run]
        if length == 1:
            total = 0.0
            for entry in range(starts[first], starts[first + 1]):
                total += chances[entry] * now[sources[entry]]
            then[first] = total
            continue
        into = then[first : first + length]
        for i in range(length):
            into[i] = 0.0
        for entry in range(starts[first], starts[first + 1]):
            chance, source = chances[entry], now[sources[entry] : sources[entry] + length]
            for i in range(length):
                into[i] += chance * source[i]
