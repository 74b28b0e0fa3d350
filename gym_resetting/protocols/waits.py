"""Protocols that draw each wait afresh from one law. A wait is rounded up to whole steps."""

import math
from dataclasses import dataclass

import numpy as np

from gym_resetting import _checks
from gym_resetting.protocols.base import Progress, Protocol, Uses

_KNOTS = 4096  # Of the table from which gamma waits are drawn. Its chances are right to 1e-5.


@dataclass(frozen=True)
class Gamma(Protocol):
    """`gamma:2,1000`: waits from a gamma law with this shape and mean.

    The shape 1 is a stochastic rate, and a large shape is nearly a sharp period.
    """

    name = "gamma"
    uses = Uses.NOTHING
    shape: float
    mean: float

    def __post_init__(self) -> None:
        shape = _checks.real("shape", self.shape, 1e-3, 1e6)
        self._store(shape=shape, mean=_checks.real("mean", self.mean, 1, 1e15))

    def parameters(self) -> np.ndarray:
        """A table of the distribution function, since Numba cannot call SciPy's inverse of it."""
        shape, scale, reach = self.shape, self.mean / self.shape, 9 * math.sqrt(self.shape)
        logs = np.log(np.geomspace(max(1 / scale, shape - reach), shape + reach + 40, _KNOTS))
        middles = (logs[1:] + logs[:-1]) / 2
        masses = np.exp(shape * middles - np.exp(middles) - math.lgamma(shape)) * np.diff(logs)
        longer = np.append(masses[::-1].cumsum()[::-1], 0.0)
        return np.concatenate([1 - longer, np.exp(logs) * scale])

    @staticmethod
    def wait(parameters: np.ndarray, progress: Progress, uniform: float) -> float:
        below, waits = parameters[:_KNOTS], parameters[_KNOTS:]
        at = np.searchsorted(below, uniform, side="right")
        if at == 0:
            return waits[0] * (1 - 1e-9)  # So that one step is not rounded up to two.
        along = (uniform - below[at - 1]) / (below[at] - below[at - 1])
        return waits[at - 1] + along * (waits[at] - waits[at - 1])

    def wait_survival(self, steps: np.ndarray) -> np.ndarray:
        from scipy import special  # Wrapping an env must not load it.

        return special.gammaincc(self.shape, steps * self.shape / self.mean)

    @property
    def nominal_rate(self) -> float:
        return 1 / self.mean


@dataclass(frozen=True)
class Pareto(Protocol):
    """`pareto:1.5,100`: a wait is longer than t with the chance `(least / t) ** exponent`."""

    name = "pareto"
    uses = Uses.NOTHING
    exponent: float
    least: float

    def __post_init__(self) -> None:
        exponent = _checks.positive("exponent", self.exponent)
        self._store(exponent=exponent, least=_checks.positive("least", self.least, 1e15))

    @staticmethod
    def wait(parameters: np.ndarray, progress: Progress, uniform: float) -> float:
        return parameters[1] * math.exp(min(-math.log1p(-uniform) / parameters[0], 600.0))

    def wait_survival(self, steps: np.ndarray) -> np.ndarray:
        return (self.least / np.maximum(steps, self.least)) ** self.exponent

    @property
    def nominal_rate(self) -> float | None:
        return (1 - 1 / self.exponent) / self.least if self.exponent > 1 else None
