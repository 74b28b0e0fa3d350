"""Protocols that reset after a number of steps: a fixed one, or one learned from the run.

Both have three phases. They search until some state has a positive value; they help that value
travel until it reaches a start; and then they search again, so that no state stays out of reach.
"""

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


def _search_period(progress: Progress) -> float:
    """Grows while no goal is found, and leaves room for the segments that have found one."""
    # As of the segment's start. A success that ends no episode may have come since.
    without_goal = max(0, progress.step - progress.age - progress.goal_step)
    return max(200.0, 10 * math.sqrt(without_goal), 1.3 * progress.goal_age)


def _front_is_travelling(progress: Progress) -> bool:
    return 0 < progress.front_depth < math.inf


def _patience(progress: Progress, growth: float) -> float:
    """Grows while the front stands still, as it does when value can spread no further."""
    return growth ** min(progress.stalled_resets, 5000)


def _steps_before_auto_resets(progress: Progress) -> float:
    if not _front_is_travelling(progress):
        return _search_period(progress) - progress.age
    # A walker that is stopped at about sqrt(e) times a distance spends the most time there.
    # Depth rises by at most one a step, so the leash cannot run out any sooner.
    leash = (1.5 * progress.front_depth + 10) * _patience(progress, 1.005)
    return leash - progress.depth


@dataclass(frozen=True)
class Auto(PeriodProtocol):
    """`auto`: resets to the start, with no rate to tune.

    Without values it is a sharp reset with the period max(200, 10 √(steps since the last goal),
    1.3 times the mean segment that reached a goal). With them, it resets at the depth 1.5 d + 10,
    where d is the fewest steps from the start to a positive value. That bound grows slowly while d
    stands still.
    """

    name = "auto"
    uses = Uses.GOALS | Uses.VALUES
    remembers_episodes = True

    @staticmethod
    def wait(parameters: np.ndarray, progress: Progress, uniform: float) -> float:
        return _steps_before_auto_resets(progress)

    @staticmethod
    def chance(parameters: np.ndarray, progress: Progress) -> float:
        return 1.0 if _steps_before_auto_resets(progress) <= 0 else 0.0


@dataclass(frozen=True)
class Frontier(Protocol):
    """`frontier`: while the value front travels, restarts often, and mostly at its nearest state.

    One restart in ten is at the start, to find shorter routes from there.
    """

    name = "frontier"
    uses = Uses.GOALS | Uses.VALUES | Uses.REQUIRED_VALUES | Uses.STATES

    @staticmethod
    def wait(parameters: np.ndarray, progress: Progress, uniform: float) -> float:
        if _front_is_travelling(progress):
            return min(15 * _patience(progress, 1.02), _search_period(progress))
        return _search_period(progress)

    @staticmethod
    def target(parameters: np.ndarray, progress: Progress, uniform: float) -> int:
        return progress.front_state if _front_is_travelling(progress) and uniform < 0.9 else -1
