"""The late part of a walk as a sum of a few decaying modes, by shift-and-invert Arnoldi.

Once the walker's distribution is smooth, a few solves with one factorisation give its whole future,
at any reset rate. What the modes leave out acts like mass that is added at each step. A step never
enlarges a total of absolute masses, so the sum of that residual bounds the error of any chance.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from gym_resetting.analysis.solvers import LEAK, ROUNDING

_MODES = 20
_BLOCK = 1024  # Steps whose powers are worked out at once.
_SUMMED = (
    2**16
)  # Steps of the residual that are added up one by one. Its modes mostly cancel there.


class Tail:
    """The walk on from `mass`. Each row of `chances` gives, by state, that of one kind of step.

    Attributes:
        error: A bound on the error of `law`, and of its sums over any steps that end the walk.
    """

    def __init__(
        self, onward: sparse.sparray, factors: linalg.SuperLU, mass: np.ndarray, chances: np.ndarray
    ) -> None:
        basis, parts, rest = _arnoldi(factors, mass / mass.sum())
        lifetimes, modes = np.linalg.eig(parts[:, 1:].astype(complex))
        modes *= np.linalg.solve(modes, mass.sum() * parts[:, 0])
        self._decays = 1 / lifetimes - LEAK  # The share of each mode that a step takes away.
        self._weights = chances @ basis.T @ modes
        self._residuals = abs(rest - onward.T @ rest).sum() * modes[-1] / lifetimes
        self._rounding = ROUNDING * abs(lifetimes).max() * abs(modes).sum() / parts[0, 0]
        kept = abs(1 - self._decays)
        self.error = np.inf
        if kept.max() < 1:
            early = abs(self._series(self._residuals[None], _SUMMED)).sum()
            self.error = (
                early + abs(self._residuals) @ (kept**_SUMMED / (1 - kept)) + self._rounding
            )

    def law(self, steps: int) -> np.ndarray:
        """By step and kind, the chance of each of at least so many next steps."""
        return self._series(self._weights, steps).T.clip(0)

    def totals(self, rate: float) -> tuple[np.ndarray, float]:
        """The sums of `law` up to a reset at this rate, and a bound like `error` for them."""
        visits = 1 / (rate + (1 - rate) * self._decays)
        return (self._weights @ visits).real, abs(self._residuals @ visits) + self._rounding

    def _series(self, weights: np.ndarray, steps: int) -> np.ndarray:
        """For each row of weights, the sum of the modes at each step."""
        kept = 1 - self._decays
        blocks = weights[:, None] * kept ** np.arange(0, steps, _BLOCK)[:, None]
        return (blocks @ kept[:, None] ** np.arange(_BLOCK)).real.reshape(len(weights), -1)


def _arnoldi(factors: linalg.SuperLU, mass: np.ndarray) -> tuple[np.ndarray, ...]:
    """An orthonormal basis, the parts in it of `mass` and of each vector's solve, and the rest."""
    basis, parts = np.zeros((_MODES, len(mass))), np.zeros((_MODES, _MODES + 1))
    rest = mass.copy()
    for size in range(_MODES + 1):
        for _ in range(2):  # Once leaves too much rounding.
            found = basis[:size] @ rest
            rest -= found @ basis[:size]
            parts[:size, size] += found
        length = np.linalg.norm(rest)
        if size == _MODES or length <= 1e-13 * abs(parts[:, size]).max():
            break
        parts[size, size], basis[size] = length, rest / length
        rest = factors.solve(basis[size], "T")
    return basis[:size], parts[:size, : size + 1], rest
