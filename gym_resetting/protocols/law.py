"""What a protocol may tell the analysis about itself. None of it is needed to run one."""

import math
from collections.abc import Iterator
from typing import ClassVar

import numpy as np


class ResetLaw:
    """Exact first passage needs `rates` or `periods`. A protocol with neither is sampled."""

    remembers_episodes: ClassVar[bool] = False  # If so, `periods` holds for a first episode only.

    @property
    def nominal_rate(self) -> float | None:
        """Resets per step, where one number says it. Plots use it as the x value."""
        return None

    def rates(self, step: int) -> float | np.ndarray | None:
        """The chance of a reset after this step of the run: one number, or one per state."""
        return None

    def periods(self) -> Iterator[int] | None:
        """The segment lengths of a first episode, if they are fixed in advance."""
        return None

    @property
    def steady_from(self) -> float:
        """The step from which the rates, or the periods, no longer change."""
        return math.inf

    def restart_distribution(self, n_states: int) -> np.ndarray | None:
        """Where resets lead, if not to the env's start."""
        return None
