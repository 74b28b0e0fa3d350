"""Protocols that reset after a set number of steps."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from gym_resetting import _checks
from gym_resetting.protocols.base import Progress, Protocol, Uses


@dataclass(frozen=True)
class PeriodProtocol(Protocol):
    """For a `wait` that, until the first goal, reads only counts of steps and `episode_resets`."""

    def periods(self) -> Iterator[int]:
        parameters, progress = self.parameters(), Progress()
        while True:
            period = max(1, math.ceil(self.wait(parameters, progress, 0.0)))
            yield period
            progress.step += period
            progress.episode_steps += period
            progress.episode_resets += 1


@dataclass(frozen=True)
class Sharp(PeriodProtocol):
    """`sharp:1000`: allow exactly this many steps after each reset or episode start."""

    name = "sharp"
    uses = Uses.NOTHING
    period: int

    def __post_init__(self) -> None:
        self._store(period=_checks.integer("period", self.period))

    @classmethod
    def at_rate(cls, rate: float) -> Self:
        return cls(round(1 / _checks.positive("rate", rate, 1)))

    @staticmethod
    def wait(parameters: np.ndarray, progress: Progress, uniform: float) -> float:
        return parameters[0]

    @property
    def steady_from(self) -> float:
        return 0

    @property
    def nominal_rate(self) -> float:
        return 1 / self.period


@dataclass(frozen=True)
class Luby(PeriodProtocol):
    """`luby:256`: periods of 1, 1, 2, 1, 1, 2, 4, ... units, afresh in each episode.

    The sequence is from Luby, Sinclair and Zuckerman (1993).
    """

    name = "luby"
    uses = Uses.NOTHING
    unit: int

    def __post_init__(self) -> None:
        self._store(unit=_checks.integer("unit", self.unit))

    @staticmethod
    def wait(parameters: np.ndarray, progress: Progress, uniform: float) -> float:
        # A block of 2^k - 1 terms is the block before it, twice, and then 2^(k - 1).
        position, block = progress.episode_resets + 1, 1
        while block < position:
            block = 2 * block + 1
        while position != block:
            block //= 2
            if position > block:
                position -= block
        return parameters[0] * ((block + 1) // 2)
