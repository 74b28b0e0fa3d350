"""Expected totals along a Markov chain, by an elimination that never subtracts.

An LU factorisation finds each pivot as one minus the chance of coming back. Where the walker nearly
always comes back, that loses every digit. Here the pivot is the sum of the chances of all that can
happen instead, as in the algorithm of Grassmann, Taksar and Heyman (1985). So a mean of 1e100 is
as accurate as a mean of 10.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from gym_resetting import _memory
from gym_resetting._jit import jit
from gym_resetting.analysis.solvers import with_short_indices


class Rows(NamedTuple):
    """A sparse matrix in the form that compiled code takes. Row i begins at `starts[i]`."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, matrix: sparse.sparray) -> Self:
        rows = sparse.csr_matrix(matrix).sorted_indices()
        return cls(rows.indptr.astype(np.int64), rows.indices.astype(np.int64), rows.data)


class Elimination:
    """The order and the memory layout for all chains whose steps are among those of `graph`."""

    def __init__(self, graph: sparse.sparray) -> None:
        _memory.fits_in_memory("the exact mean", 1000.0 * graph.shape[0], "pass samples=")
        edges = sparse.csr_matrix((graph + graph.T) > 0, dtype=float)
        self._order = order = np.argsort(_minimum_degree_ranks(edges))
        self._edges = Rows.of(edges[order][:, order])
        self._parents, counts = np.full(len(order), -1), np.zeros(len(order), np.int64)
        _fill_in(self._edges, self._parents, counts, np.empty(0, np.uint32))
        _memory.fits_in_memory("the exact mean", 20.0 * counts.sum(), "pass samples=")
        self._starts = np.append(0, counts.cumsum())
        self._columns = np.empty(counts.sum(), np.uint32)
        _fill_in(self._edges, self._parents, self._starts[:-1].copy(), self._columns)

    def solver(self, onward: sparse.sparray, leaving: np.ndarray) -> Callable[..., np.ndarray]:
        """Factorise a chain, where `leaving` is what each row of `onward` lacks to one.

        The result solves `x = gains + onward @ x`, or `x = gains + x @ onward` if `transposed`.
        That is infinite wherever the chain can go on gaining for ever.
        """
        order, size = self._order, len(self._columns)
        steps, pivots = Rows.of(sparse.csr_matrix(onward)[order][:, order]), leaving[order]
        lower, upper = (Rows(self._starts, self._columns, np.zeros(size)) for _ in range(2))
        _eliminate(steps, self._edges, self._parents, lower.values, upper, pivots)

        def solve(gains: np.ndarray, transposed: bool = False) -> np.ndarray:
            totals = gains[order]
            _substitute(*((upper, lower) if transposed else (lower, upper)), pivots, totals)
            return totals[np.argsort(order)]

        return solve


def _minimum_degree_ranks(edges: sparse.csr_matrix) -> np.ndarray:
    """SciPy gives this ordering only along with a factorisation, so ask for an empty one."""
    dominant = sparse.diags(2 * np.ravel(edges.sum(axis=1)) + 1) - edges
    matrix = with_short_indices(dominant).tocsc()
    how = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    return linalg.spilu(matrix, drop_tol=1.0, fill_factor=1, diag_pivot_thresh=0, **how).perm_c


@jit()
def _earlier(
    state: int, edges: Rows, parents: np.ndarray, seen: np.ndarray, found: np.ndarray
) -> np.ndarray:
    """The earlier states that it can pass through, parents last, as a part of `found`.

    A state's parent is the first later one to pass through it, and is noted here if it is new.
    """
    top = len(found)
    seen[state] = state
    for other in edges.columns[edges.starts[state] : edges.starts[state + 1]]:
        length = 0
        while other < state and seen[other] != state:
            if parents[other] < 0:
                parents[other] = state
            found[length], seen[other] = other, state
            length, other = length + 1, parents[other]
        for at in range(length - 1, -1, -1):
            top -= 1
            found[top] = found[at]
    return found[top:]


@jit()
def _fill_in(edges: Rows, parents: np.ndarray, ends: np.ndarray, columns: np.ndarray) -> None:
    """List the later states that each one can step to. With no `columns`, only count them."""
    seen, found = np.full(len(parents), -1), np.empty(len(parents), np.int64)
    for state in range(len(parents)):
        for other in _earlier(state, edges, parents, seen, found):
            if len(columns):
                columns[ends[other]] = state
            ends[other] += 1


@jit(fastmath={"contract"})
def _eliminate(
    steps: Rows, edges: Rows, parents: np.ndarray, back: np.ndarray, upper: Rows, pivots: np.ndarray
) -> None:
    """Fill in the factors. `pivots` come in as the chances of leaving, and `back` is the lower."""
    (starts, columns, later), n = upper, len(pivots)
    row, seen, found = np.zeros(n), np.full(n, -1), np.empty(n, np.int64)
    leaving, ends = pivots.copy(), starts.copy()
    for state in range(n):
        for entry in range(steps.starts[state], steps.starts[state + 1]):
            row[steps.columns[entry]] += steps.values[entry]
        # Follow each step to an earlier state on, to wherever the walker goes from there.
        for other in _earlier(state, edges, parents, seen, found):
            chance, row[other] = row[other], 0.0
            if chance > 0:
                for entry in range(np.uint64(starts[other]), np.uint64(starts[other + 1])):
                    row[columns[entry]] += chance * later[entry]
                leaving[state] += chance * leaving[other]
                back[ends[other]] = chance / pivots[other]
            ends[other] += 1
        # Condition on not coming back.
        row[state], moves_on = 0.0, leaving[state]
        for entry in range(starts[state], starts[state + 1]):
            moves_on += row[columns[entry]]
        for entry in range(starts[state], starts[state + 1]):
            later[entry] = row[columns[entry]] / moves_on if moves_on > 0 else 0.0
            row[columns[entry]] = 0.0
        leaving[state], pivots[state] = leaving[state] / moves_on if moves_on > 0 else 0.0, moves_on


@jit()
def _substitute(lower: Rows, upper: Rows, pivots: np.ndarray, totals: np.ndarray) -> None:
    starts, columns, _ = lower
    for state in range(len(pivots)):
        if totals[state] > 0:
            for entry in range(starts[state], starts[state + 1]):
                if lower.values[entry] > 0:
                    totals[columns[entry]] += lower.values[entry] * totals[state]
            totals[state] /= pivots[state]
    for state in range(len(pivots) - 1, -1, -1):
        for entry in range(starts[state], starts[state + 1]):
            if upper.values[entry] > 0 and totals[columns[entry]] > 0:
                totals[state] += upper.values[entry] * totals[columns[entry]]
