"""What every protocol is: three pure functions of the run's progress."""

import dataclasses
import enum
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gym_resetting.protocols.law import ResetLaw
from gym_resetting.protocols.text_form import TextForm

REGISTRY: dict[str, type["Protocol"]] = {}


class Uses(enum.Flag):
    """What a protocol needs besides counts of steps."""

    NOTHING = 0
    GOALS = enum.auto()  # To hear of each success.
    VALUES = enum.auto()  # A learner's values, if they are on offer.
    REQUIRED_VALUES = enum.auto()  # It cannot run without them.
    STATES = enum.auto()  # To restart in states of its choice.
    SEARCH = enum.auto()  # To step the simulator itself.


# A subclass may set, or read, these booleans in place of `uses`.
_FLAGS = {
    "uses_values": Uses.VALUES,
    "needs_values": Uses.REQUIRED_VALUES,
    "sets_state": Uses.STATES,
}


@dataclass(slots=True)
class Progress:
    """All that a protocol may know. A segment runs from one reset or episode start to the next."""

    step: int = 0  # Steps since the run was seeded.
    episode_steps: int = 0
    episode_resets: int = 0
    age: int = 0  # Steps in this segment.
    goals: int = 0
    goal_step: int = 0  # The step at which a goal was last reached.
    goal_age: float = 0.0  # The mean length of the segments that reached a goal.
    state: Any = 0  # The observation.
    # The rest is filled in only for a protocol that uses values, and a learner that offers them.
    depth: float = -1.0  # The fewest steps from a start to this state that the run has seen.
    front_depth: float = math.inf  # The least depth of a state with a positive value.
    front_state: int = -1
    stalled_resets: int = 0  # Resets since `front_depth` last fell, or since the run began.


class Rule(NamedTuple):
    """A protocol as plain functions and arrays: the form that wrappers and engines run."""

    wait: Callable[[np.ndarray, Progress, float], float]
    chance: Callable[[np.ndarray, Progress], float]
    target: Callable[[np.ndarray, Progress, float], int]
    parameters: np.ndarray
    target_parameters: np.ndarray


@dataclass(frozen=True)
class Protocol(TextForm, ResetLaw):
    """The base of all protocols. A subclass is a frozen dataclass with a `name` and a `wait`.

    When a segment starts, `wait` sets an alarm. When the alarm rings, the run resets with
    probability `chance`, to `target`; otherwise `wait` sets the next alarm. The engines compile
    these three static methods with Numba, so they should use only `math`, NumPy and numbers.
    """

    uses: ClassVar[Uses] = Uses.GOALS
    _method: ClassVar[int] = 1  # Goes up when what it does changes, to keep stored runs apart.

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            REGISTRY[cls.name] = cls
        for name, use in _FLAGS.items():
            if name in vars(cls):
                cls.uses = cls.uses | use if vars(cls)[name] else cls.uses & ~use
            setattr(cls, name, use in cls.uses)
        if {"wait", "chance", "target"} & vars(cls).keys() and "uses" not in vars(cls):
            cls.uses |= Uses.GOALS  # A new rule may read them, whatever its parent does.

    @staticmethod
    def wait(parameters: np.ndarray, progress: Progress, uniform: float) -> float:
        """Steps until the next alarm, given a uniform draw from [0, 1). Infinity means never."""
        return math.inf

    @staticmethod
    def chance(parameters: np.ndarray, progress: Progress) -> float:
        """The probability that this alarm leads to a reset."""
        return 1.0

    @staticmethod
    def target(parameters: np.ndarray, progress: Progress, uniform: float) -> int:
        """Where to restart: -1 for the env's start, else a state (or an index in `targets`)."""
        return -1

    def parameters(self) -> np.ndarray:
        """The numbers handed to the three functions: by default, the fields."""
        return np.array(dataclasses.astuple(self), dtype=float)

    def rule(self) -> Rule:
        parameters = self.parameters()
        return Rule(self.wait, self.chance, self.target, parameters, parameters)

    def rule_from(self, first_state: int) -> Rule:
        """The rule for an env whose observations are the integers from this one."""
        return self.rule()

    @property
    def targets(self) -> tuple[Any, ...]:
        """The states that `target` indexes; empty if it returns states themselves."""
        return ()

    def check_states(self, n_states: int | None, first: int = 0) -> None:
        """Raise unless this fits `n_states` integer observations from `first`, or None of them."""

    def on_states(self, n_states: int | None, first: int = 0) -> "Protocol | None":
        """This protocol in a form fit for compiling, with states from 0, or None if it has none."""
        self.check_states(n_states, first)
        # A user's own rule may read or name states, by the env's numbers.
        return self if not first or type(self).__module__.startswith("gym_resetting.") else None

    def _store(self, **checked: Any) -> None:
        for field, value in checked.items():
            object.__setattr__(self, field, value)


ProtocolLike = Protocol | str | float  # A number is a stochastic rate.
