"""Mean times to leave a Markov chain, by SciPy's solvers, accepted only with an error bound.

The means solve `(I - P) x = 1`. The inverse of `I - P` has no negative entry, so a residual of at
most `e` in every row means a relative error of at most `e` in every mean. Rounding alone leaves
a larger residual where means exceed some tens of millions, and `elimination.py` is for those.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from gym_resetting import _memory

ROUNDING = 2.0**-53
LEAK = 2.0**-46  # A chance of leaving each state, so that a trap cannot make a matrix singular.
_TOLERANCE = 1e-7
_BYTES_PER_STATE = 4000.0  # Of the factors, on a large grid.
_MOST_ITERATIONS, _FEW_CYCLES = 2000, 500


def is_flat(onward: sparse.sparray, distances: np.ndarray) -> bool:
    """Whether LU factors would be small, as the `distances` from a state show.

    They are large on a graph that spreads faster than a plane does, unless it is nearly a tree.
    There iteration converges quickly.
    """
    shells = np.bincount(distances[np.isfinite(distances)].astype(int))
    is_wide = shells.max() ** 2 > 16 * shells.sum() > 16_000
    if not is_wide or onward.nnz > 3 * len(distances):
        return not is_wide
    return sparse.triu(onward + onward.T, 1).nnz < len(distances) + _FEW_CYCLES


def factorise(onward: sparse.sparray) -> linalg.SuperLU | None:
    """The LU factors of `I - onward`, if there is memory for those of a flat graph."""
    if not _memory.can_hold(_BYTES_PER_STATE * onward.shape[0]):
        return None
    matrix = with_short_indices((1 + LEAK) * sparse.identity(onward.shape[0]) - onward).tocsc()
    how = {"relax": 4, "panel_size": 8, "options": {"SymmetricMode": True}}
    return linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, **how)


def certified_totals(
    onward: sparse.sparray,
    jumps: list[tuple[np.ndarray, np.ndarray]],
    reached: np.ndarray,
    factors: linalg.SuperLU | None,
    gains: np.ndarray,
    transposed: bool = False,
) -> np.ndarray | None:
    """The mean total of `gains` from each `reached` state, or None if it may be inaccurate.

    The chain takes a step of `onward`, or else one of the `jumps`. Each of those is its chance by
    state, and the distribution that it leads to. If `transposed`, then `gains` is where the chain
    begins, and the result is its visits to each state.
    """
    matrix = sparse.csr_matrix(sparse.identity(len(reached)) - onward)
    terms = np.diff(matrix.indptr).max() + 2 * len(jumps)
    matrix.data *= np.repeat(reached, np.diff(matrix.indptr))
    jumps = [(chance * reached, target) for chance, target in jumps if chance.any()]
    solve, gains, guess = linalg.bicgstab, np.where(reached, gains, 0.0), None
    if transposed:  # From zero, BiCGSTAB breaks down on a start in a single state.
        matrix, jumps = matrix.T.tocsr(), [jump[::-1] for jump in jumps]
        guess = reached * np.random.default_rng(0).random(len(reached))
    if not factors:  # A lattice is symmetric and has few diagonals, which halves the time.
        if not jumps and (matrix != matrix.T).nnz == 0:
            solve = linalg.cg
        offsets = matrix.indices - np.repeat(np.arange(len(reached)), np.diff(matrix.indptr))
        if np.count_nonzero(np.bincount(offsets + len(reached))) <= terms:
            matrix = matrix.todia()

    def product(means: np.ndarray) -> np.ndarray:
        result = matrix @ means
        for chance, target in jumps:
            result -= chance * (target @ means)
        return result

    def operator(function: Callable[[np.ndarray], np.ndarray]) -> linalg.LinearOperator:
        return linalg.LinearOperator(matrix.shape, function, dtype=float)

    # The factors lack only the jumps, so with them a few iterations are enough.
    how = "T" if transposed else "N"
    inverse = factors and operator(lambda residual: reached * factors.solve(residual, how))
    most, norm = 5 if factors else _MOST_ITERATIONS, np.sum if transposed else np.max
    with np.errstate(all="ignore"):
        totals, _ = solve(operator(product), gains, x0=guess, rtol=1e-10, maxiter=most, M=inverse)
        bound = norm(abs(product(totals) - gains)) + terms * ROUNDING * norm(abs(totals))
    return totals if bound <= _TOLERANCE else None


def with_short_indices(matrix: sparse.sparray) -> sparse.csr_matrix:
    """SuperLU and older graph routines take only 32-bit indices."""
    rows = sparse.csr_matrix(matrix)
    rows.indices, rows.indptr = rows.indices.astype(np.int32), rows.indptr.astype(np.int32)
    return rows
