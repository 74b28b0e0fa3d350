"""Solving for a Markov chain's expected sums, with no subtraction anywhere.

An LU factorisation finds each pivot as one minus the chance of coming back. Where the walker nearly
always comes back, that loses every digit. Here the pivot is the sum of the chances of all that can
happen instead, as in the algorithm of Grassmann, Taksar and Heyman (1985). So a mean of 1e100 is
as accurate as a mean of 10.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from gym_resetting import _checks
from gym_resetting._jit import jit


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
