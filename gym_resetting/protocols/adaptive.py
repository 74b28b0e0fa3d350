"""Protocols that set their own schedule from what the run has seen."""

import math
from dataclasses import dataclass

import numpy as np

from gym_resetting.protocols.base import Progress, Protocol
from gym_resetting.protocols.periods import PeriodProtocol


@dataclass(frozen=True)
class Auto(PeriodProtocol):
    name = "auto"
    uses_values = True

    @staticmethod
    def wait(parameters: np.ndarray, progress: Progress, uniform: float) -> float:
        return max(50.0, 10 * math.sqrt(progress.episode_steps))


@dataclass(frozen=True)
class Frontier(Protocol):
    name = "frontier"
    uses_values = needs_values = sets_state = True
