"""What every protocol is: three pure functions of the run's progress."""

import dataclasses
import enum
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from gym_resetting._identity import digest

_MAX_LABEL = 60
REGISTRY: dict[str, type["Protocol"]] = {}


class Uses(enum.Flag):
    """What a protocol needs besides counts of steps."""

    NOTHING = 0
    GOALS = enum.auto()  # To hear of each success.
    VALUES = enum.auto()  # A learner's values, if they are on offer.
    REQUIRED_VALUES = enum.auto()  # It cannot run without them.
    STATES = enum.auto()  # To restart in states of its choice.
    SEARCH = enum.auto()  # To step the simulator itself.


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
class Protocol:
    """The base of all protocols. A subclass is a frozen dataclass with a `name` and a `wait`.

    When a segment starts, `wait` sets an alarm. When the alarm rings, the run resets with
    probability `chance`, to `target`; otherwise `wait` sets the next alarm. The engines compile
    these three static methods with Numba, so they should use only `math`, NumPy and numbers.

    First passage is exact for a `wait` that draws only by way of `uniform`. Otherwise it needs
    `rates`, `periods` or `wait_survival`, and without those it is sampled.
    """

    name: ClassVar[str]
    remembers_episodes: ClassVar[bool] = False  # If so, `periods` holds for a first episode only.
    uses: ClassVar[Uses] = Uses.GOALS
    _method: ClassVar[int] = 1  # Goes up when what it does changes, to keep stored runs apart.

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            REGISTRY[cls.name] = cls
        has_new_rule = {"wait", "chance", "target"} & vars(cls).keys()
        if has_new_rule and "uses" not in vars(cls):
            cls.uses |= Uses.GOALS  # A new rule may read them, whatever its parent does.
        if has_new_rule and not cls.__module__.startswith("gym_resetting."):
            for law in {"rates", "periods", "wait_survival"} - vars(cls).keys():
                setattr(cls, law, getattr(Protocol, law))  # Its parent's describe another rule.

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
        """The three functions and their parameters, for observations that count from 0."""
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

    def make_controller(self, parts: Any) -> Any:
        """The `Controller` that follows this protocol in a wrapper, if it brings its own."""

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

    def wait_survival(self, steps: np.ndarray) -> np.ndarray | None:
        """The chance that a wait is longer than each of these, if all are drawn from one law."""
        return None

    @property
    def steady_from(self) -> float:
        """The step from which the rates, or the periods, no longer change."""
        return math.inf

    def restart_distribution(self, n_states: int) -> np.ndarray | None:
        """Where resets lead, if not to the env's start."""
        return None

    @classmethod
    def from_text(cls, argument: str) -> Self:
        """Build from what follows the colon: by default, a number for each field."""
        fields = dataclasses.fields(cls)
        numbers = argument.split(",") if argument else []
        required = sum(field.default is dataclasses.MISSING for field in fields)
        if not required <= len(numbers) <= len(fields):
            form = cls.name + (":" if fields else "") + ",".join(f.name.upper() for f in fields)
            given = f"{cls.name}:{argument}".rstrip(":")
            raise ValueError(f"protocol {given!r} must be written as {form}")
        return cls(*(parse_number(f.name, text) for f, text in zip(fields, numbers, strict=False)))

    def __str__(self) -> str:
        """The text form: the name, a colon and the fields, as in `sharp:1000`."""
        argument = ",".join(map(format_number, dataclasses.astuple(self)))
        return f"{self.name}:{argument}" if argument else self.name

    @property
    def label(self) -> str:
        """The text form, cut short (but still unique) if it is too long for a table."""
        text = str(self)
        return text if len(text) <= _MAX_LABEL else f"{text[:24]}...#{digest(text)}"

    def _store(self, **checked: Any) -> None:
        for field, value in checked.items():
            object.__setattr__(self, field, value)


ProtocolLike = Protocol | str | float  # A number is a stochastic rate.


def parse_number(name: str, text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        raise ValueError(f"{name} must be a number, as in 0.001 or 1e3; got {text!r}") from None
    return int(number) if number.is_integer() else number


def format_number(number: float) -> str:
    if 0 < abs(number) < 1e-9:
        return repr(float(number))
    return np.format_float_positional(float(number), trim="-")


def split_pair(text: str, form: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"protocol entry {text!r} must be written as {form}")
    return key, value
