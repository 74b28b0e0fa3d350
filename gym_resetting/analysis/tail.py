"""The late part of a walk as a sum of a few decaying modes.

Once the walker's distribution is smooth, a few solves with one factorisation give its whole future,
at any reset rate. What the modes leave out acts like mass that is added at each step. A step never
enlarges a total of absolute masses, so the sum of that residual bounds the error of any chance.
"""

from typing import Self

import numpy as np
from scipy import sparse, special
from scipy.sparse import linalg

from gym_resetting.analysis.solvers import LEAK, ROUNDING

_BLOCK = 1024  # Steps whose powers are worked out at once.
_SUMMED = 2**16  # Steps of the residual that are added one by one. Its modes mostly cancel there.


class Tail:
    """After t more steps the walker's mass is `basis.T @ modes @ (1 - decays) ** t`.

    Attributes:
        error: A bound on the error of its chances, and of their sums over steps that end the walk.
    """

    def __init__(self, basis: np.ndarray, modes: np.ndarray, decays: np.ndarray) -> None:
        self.basis, self.modes, self.decays = basis, modes, decays.astype(complex)
        self.error = self._rounding = 0.0
        self._residuals = np.zeros(len(decays))

    @classmethod
    def fitted(
        cls, onward: sparse.sparray, factors: linalg.SuperLU, mass: np.ndarray, most: int
    ) -> Self:
        """The walk on from `mass` in at `most` so many modes, by shift-and-invert Arnoldi."""
        basis, parts, rest = _arnoldi(factors, mass / mass.sum(), most)
        lifetimes, modes = np.linalg.eig(parts[:, 1:].astype(complex))
        modes *= np.linalg.solve(modes, mass.sum() * parts[:, 0])
        tail = cls(basis, modes, 1 / lifetimes - LEAK)
        tail._residuals = residuals = abs(rest - onward.T @ rest).sum() * modes[-1] / lifetimes
        tail._rounding = ROUNDING * abs(lifetimes).max() * abs(modes).sum() / parts[0, 0]
        kept, tail.error = abs(1 - tail.decays), np.inf
        if kept.max() < 1:
            summed = _SUMMED * (1 + len(mass) // 2**16 * 4)  # A large model's modes last longer.
            early = abs(tail._series(residuals[None], summed)).sum()
            tail.error = early + abs(residuals) @ (kept**summed / (1 - kept)) + tail._rounding
        return tail

    def in_single_steps(self, onward: sparse.sparray) -> "Tail":
        """From a tail of double steps. Each mode splits into a steady and an alternating one."""
        roots, halves = np.sqrt(1 - self.decays), self.modes / 2
        modes = np.block([[halves, halves], [halves / roots, -halves / roots]])
        basis = np.vstack([self.basis, self.basis @ onward])
        tail = Tail(basis, modes, np.append(self.decays / (1 + roots), 1 + roots))
        tail.error = tail._rounding = 2 * self.error
        return tail

    def weights(self, chances: np.ndarray) -> np.ndarray:
        """Each mode's part in some kinds of step. A row of `chances` gives one kind's, by state."""
        return chances @ self.basis.T @ self.modes

    def law(self, weights: np.ndarray, steps: int) -> np.ndarray:
        """By kind and step, the chance of each of at least so many next steps."""
        return self._series(weights, steps).clip(0)

    def totals(self, weights: np.ndarray, rate: float) -> tuple[np.ndarray, float]:
        """The sums of `law` up to a reset at this rate, and a bound like `error` for them."""
        visits = 1 / (rate + (1 - rate) * self.decays)
        return (weights @ visits).real, abs(self._residuals @ visits) + self._rounding

    def sums(self, edges: np.ndarray) -> np.ndarray:
        """Each mode's powers, summed over the steps from each edge up to the next."""
        logs = special.log1p(-self.decays)[:, None]  # NumPy's loses a tiny complex number.
        kept, lost = logs * edges[:-1], logs * np.diff(edges)
        # Most modes have long since died away, and the exponentials of those are skipped.
        lasts = kept.real > -100
        powers = np.exp(kept, where=lasts, out=np.zeros_like(kept))
        return powers * np.expm1(lost, where=lasts, out=lost) / -self.decays[:, None]

    def occupancy(self, edges: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The mass by state, summed over those steps with a weight for each edge."""
        pieces = (slice(first, first + _SUMMED) for first in range(0, len(weights), _SUMMED))
        powers = sum(self.sums(edges[at.start : at.stop + 1]) @ weights[at] for at in pieces)
        return ((self.modes @ powers).real @ self.basis).clip(0)

    def _series(self, weights: np.ndarray, steps: int) -> np.ndarray:
        """For each row of weights, the sum of the modes at each step."""
        kept = 1 - self.decays
        blocks = weights[:, None] * kept ** np.arange(0, steps, _BLOCK)[:, None]
        return (blocks @ kept[:, None] ** np.arange(_BLOCK)).real.reshape(len(weights), -1)


def _arnoldi(factors: linalg.SuperLU, mass: np.ndarray, most: int) -> tuple[np.ndarray, ...]:
    """An orthonormal basis, the parts in it of `mass` and of each vector's solve, and the rest."""
    basis, parts = np.zeros((most, len(mass))), np.zeros((most, most + 1))
    rest = mass.copy()
    for size in range(most + 1):
        for _ in range(2):  # Once leaves too much rounding.
            found = basis[:size] @ rest
            rest -= found @ basis[:size]
            parts[:size, size] += found
        length = np.linalg.norm(rest)
        if size == most or length <= 1e-13 * abs(parts[:, size]).max():
            break
        parts[size, size], basis[size] = length, rest / length
        rest = factors.solve(basis[size], "T")
    return basis[:size], parts[:size, : size + 1], rest
