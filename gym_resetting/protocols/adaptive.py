"""Protocols that set their own schedule from what the run has seen.

Both have three phases. They search until some state has a positive value; they help that value
travel until it reaches a start; and then they search again, so that no state stays out of reach.
"""

import math
from dataclasses import dataclass

import numpy as np

from gym_resetting.protocols.base import Progress, Protocol, Uses
from gym_resetting.protocols.periods import PeriodProtocol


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
