"""The uniform random walker on a tabular model, as a Markov chain.

An LU factorisation finds each pivot as one minus the chance of coming back. Where the walker nearly
always comes back, that loses every digit. Here the pivot is the sum of the chances of all that can
happen instead, as in the algorithm of Grassmann, Taksar and Heyman (1985). So a mean of 1e100 is
as accurate as a mean of 10.
"""

import functools
import threading
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from gym_resetting import _checks
from gym_resetting._jit import jit
from gym_resetting.envs.model import TabularModel


class Elimination:
    """The order and the memory layout for all chains whose steps are among those of `graph`."""

    def __init__(self, graph: sparse.sparray) -> None:
        _checks.fits_in_memory("the exact mean", 1000.0 * graph.shape[0], "pass samples=")
        edges = sparse.csr_matrix((graph + graph.T) > 0, dtype=float)
        self._order = np.argsort(_minimum_degree_ranks(edges))
        edges = edges[self._order][:, self._order]
        self._edges = edges.indptr.astype(np.int64), edges.indices.astype(np.int64)
        self._parents = _elimination_tree(*self._edges)
        counts = np.zeros(len(self._order), np.int64)
        _fill_in(*self._edges, self._parents, counts, np.empty(0, np.uint32))
        _checks.fits_in_memory("the exact mean", 12.0 * counts.sum(), "pass samples=")
        self._starts = np.append(0, counts.cumsum())
        self._columns = np.empty(counts.sum(), np.uint32)
        _fill_in(*self._edges, self._parents, self._starts[:-1].copy(), self._columns)

    def solve(self, onward: sparse.sparray, leaving: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """`x = gains + onward @ x`, where `leaving` is what each row of `onward` lacks to one."""
        order = self._order
        steps = sparse.csr_matrix(onward)[order][:, order]
        columns = np.column_stack([leaving, gains])[order]
        _eliminate(
            steps.indptr.astype(np.int64),
            steps.indices.astype(np.int64),
            steps.data,
            *self._edges,
            self._parents,
            self._starts,
            self._columns,
            columns,
        )
        return columns[np.argsort(order), 1:]


def _minimum_degree_ranks(edges: sparse.csr_matrix) -> np.ndarray:
    """SciPy gives this ordering only along with a factorisation, so ask for an empty one."""
    dominant = sparse.diags(2 * np.ravel(edges.sum(axis=1)) + 1) - edges
    matrix = sparse.csc_matrix(dominant)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    how = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    return linalg.spilu(matrix, drop_tol=1.0, fill_factor=1, diag_pivot_thresh=0, **how).perm_c


@jit()
def _elimination_tree(starts: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """For each state, the next in order that it can step to once those before it are gone."""
    n = len(starts) - 1
    parents, ancestors = np.full(n, -1), np.full(n, -1)
    for state in range(n):
        for other in neighbours[starts[state] : starts[state + 1]]:
            while 0 <= other < state:
                above = ancestors[other]
                ancestors[other] = state
                if above < 0:
                    parents[other] = state
                other = above
    return parents


@jit()
def _earlier(
    state: int,
    starts: np.ndarray,
    neighbours: np.ndarray,
    parents: np.ndarray,
    seen: np.ndarray,
    found: np.ndarray,
) -> int:
    """Put the earlier states that it can pass through in `found[top:]`, parents last."""
    top = len(found)
    seen[state] = state
    for other in neighbours[starts[state] : starts[state + 1]]:
        length = 0
        while other < state and seen[other] != state:
            found[length], seen[other] = other, state
            length, other = length + 1, parents[other]
        for at in range(length - 1, -1, -1):
            top -= 1
            found[top] = found[at]
    return top


@jit()
def _fill_in(
    starts: np.ndarray,
    neighbours: np.ndarray,
    parents: np.ndarray,
    ends: np.ndarray,
    columns: np.ndarray,
) -> None:
    """List the later states that each one can step to. With no `columns`, only count them."""
    seen, found = np.full(len(parents), -1), np.empty(len(parents), np.int64)
    for state in range(len(parents)):
        for other in found[_earlier(state, starts, neighbours, parents, seen, found) :]:
            if len(columns):
                columns[ends[other]] = state
            ends[other] += 1


@jit(fastmath={"contract"})
def _eliminate(
    step_starts: np.ndarray,
    successors: np.ndarray,
    chances: np.ndarray,
    edge_starts: np.ndarray,
    neighbours: np.ndarray,
    parents: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Replace `sums` by the solution. Its first column comes in as the chance of leaving."""
    n, width = sums.shape
    later, row = np.empty(len(columns)), np.zeros(n)
    seen, found = np.full(n, -1), np.empty(n, np.int64)
    for state in range(n):
        for entry in range(step_starts[state], step_starts[state + 1]):
            row[successors[entry]] += chances[entry]
        # Follow each step to an earlier state on, to wherever the walker goes from there.
        for other in found[_earlier(state, edge_starts, neighbours, parents, seen, found) :]:
            chance, row[other] = row[other], 0.0
            if chance > 0:
                for entry in range(np.uint64(starts[other]), np.uint64(starts[other + 1])):
                    row[columns[entry]] += chance * later[entry]
                for column in range(width):
                    sums[state, column] += chance * sums[other, column]
        # Condition on not coming back.
        row[state], moves_on = 0.0, sums[state, 0]
        for entry in range(starts[state], starts[state + 1]):
            moves_on += row[columns[entry]]
        for entry in range(starts[state], starts[state + 1]):
            later[entry] = row[columns[entry]] / moves_on if moves_on > 0 else 0.0
            row[columns[entry]] = 0.0
        for column in range(width):
            if sums[state, column] > 0:
                sums[state, column] /= moves_on
    for state in range(n - 1, -1, -1):
        for entry in range(starts[state], starts[state + 1]):
            if later[entry] > 0:
                for column in range(width):
                    sums[state, column] += later[entry] * sums[columns[entry], column]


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
