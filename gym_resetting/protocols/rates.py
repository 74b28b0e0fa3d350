"""Protocols that reset with some probability after each step."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gym_resetting import _checks
from gym_resetting._identity import describe, digest
from gym_resetting.protocols.base import (
    Progress,
    Protocol,
    Rule,
    Uses,
    format_number,
    parse_number,
    split_pair,
)


@dataclass(frozen=True)
class RateProtocol(Protocol):
    """Alarms ring at the highest rate, `parameters[0]`, and `chance` thins them to the true one."""

    uses = Uses.NOTHING

    @staticmethod
    def wait(parameters: np.ndarray, progress: Progress, uniform: float) -> float:
        rate = float(parameters[0])
        if rate <= 0:
            return math.inf
        if rate >= 1:
            return 1.0
        # One geometric draw stands for a coin tossed after every step.
        return 1.0 + np.floor(math.log1p(-uniform) / math.log1p(-rate))

    @property
    def steady_from(self) -> float:
        return 0


@dataclass(frozen=True)
class NoReset(Protocol):
    """`none`: never reset."""

    name = "none"
    uses = Uses.NOTHING

    def rates(self, step: int) -> float:
        return 0.0

    @property
    def steady_from(self) -> float:
        return 0

    @property
    def nominal_rate(self) -> float:
        return 0.0


@dataclass(frozen=True)
class Stochastic(RateProtocol):
    """`stochastic:0.001`: reset after each step with this probability."""

    name = "stochastic"
    rate: float

    def __post_init__(self) -> None:
        self._store(rate=_checks.probability("rate", self.rate))

    def rates(self, step: int) -> float:
        return self.rate

    @property
    def nominal_rate(self) -> float:
        return self.rate


@dataclass(frozen=True, init=False)
class RateSchedule(RateProtocol):
    """A rate that changes over training: linear between the given steps, constant outside them.

    Examples:
        >>> str(RateSchedule({0: 0.01, 50_000: 0.001}))
        'schedule:0=0.01,50000=0.001'
    """

    name = "schedule"
    uses = Uses.NOTHING
    points: tuple[tuple[int, float], ...]

    def __init__(self, points: Mapping[int, float] | Iterable[tuple[int, float]]) -> None:
        pairs = points.items() if isinstance(points, Mapping) else points
        checked = sorted(
            (_checks.integer("step", step, 0), _checks.probability("rate", rate))
            for step, rate in pairs
        )
        if not checked or len(dict(checked)) < len(checked):
            raise ValueError(f"points must give one rate for each step, got {checked}")
        self._store(points=tuple(checked))

    def parameters(self) -> np.ndarray:
        steps, rates = zip(*self.points, strict=True)
        return np.array([max(rates), *steps, *rates], dtype=float)

    @staticmethod
    def chance(parameters: np.ndarray, progress: Progress) -> float:
        count = len(parameters) // 2
        steps, rates = parameters[1 : count + 1], parameters[count + 1 :]
        rate = rates[0]
        for i in range(1, count):
            along = (progress.step - steps[i - 1]) / (steps[i] - steps[i - 1])
            if along > 0:
                rate = rates[i - 1] + min(along, 1.0) * (rates[i] - rates[i - 1])
        return rate / parameters[0]

    def rates(self, step: int) -> float:
        steps, rates = zip(*self.points, strict=True)
        return float(np.interp(step, steps, rates))

    @property
    def steady_from(self) -> float:
        return self.points[-1][0]

    @classmethod
    def from_text(cls, argument: str) -> Self:
        pairs = (split_pair(entry, "STEP=RATE") for entry in argument.split(","))
        return cls(
            (_checks.integer("step", parse_number("step", step), 0), parse_number("rate", rate))
            for step, rate in pairs
        )

    def __str__(self) -> str:
        return "schedule:" + ",".join(f"{step}={format_number(r)}" for step, r in self.points)


@dataclass(frozen=True, init=False, repr=False)
class StateDependentRate(RateProtocol):
    """A rate that depends on the state just reached: one per state, or a function of observations.

    In the text form, `0.5*3` stands for three states in a row with the rate 0.5.

    Examples:
        >>> str(StateDependentRate([0, 0.5, 0.5, 0.5]))
        'state:0,0.5*3'
    """

    name = "state"
    uses = Uses.NOTHING
    rate: tuple[float, ...] | Callable[[Any], float]
    _title = ""  # For tables and legends, in place of the text form.

    def __init__(self, rate: Iterable[float] | Callable[[Any], float]) -> None:
        if callable(rate):
            self._store(rate=rate)
            return
        if isinstance(rate, Mapping) or not isinstance(rate, Iterable):
            raise ValueError(f"rate must be a function or an array of rates, got {rate!r}")
        table = np.ravel(list(rate)).tolist()
        if not table:
            raise ValueError("rate is empty; give one rate for each state")
        checked = {entry: _checks.probability("rate", entry) for entry in dict.fromkeys(table)}
        self._store(rate=tuple(map(checked.__getitem__, table)))

    @staticmethod
    def chance(parameters: np.ndarray, progress: Progress) -> float:
        return parameters[1 + progress.state] / parameters[0]

    def rule(self) -> Rule:
        function = self.rate
        if not callable(function):
            parameters = np.array([max(function), *function])
            return Rule(self.wait, self.chance, self.target, parameters, parameters)
        return Rule(self.wait, self._ask_function, self.target, np.ones(1), np.ones(1))

    def rule_from(self, first_state: int) -> Rule:
        if callable(self.rate) or not first_state:
            return self.rule()
        states = itertools.count(first_state)
        return StateDependentRate(dict(zip(states, self.rate, strict=False)).__getitem__).rule()

    def _ask_function(self, parameters: np.ndarray, progress: Progress) -> float:
        assert callable(self.rate)
        return _checks.probability("the rate function's result", self.rate(progress.state))

    def check_states(self, n_states: int | None, first: int = 0) -> None:
        if not callable(self.rate) and len(self.rate) != n_states:
            has = f"{n_states} states" if n_states else "no numbered states"
            raise ValueError(
                f"rate has {len(self.rate)} entries but the env has {has}; give one rate for "
                "each state, or a function of the observation"
            )

    def on_states(self, n_states: int | None, first: int = 0) -> Protocol | None:
        if callable(self.rate):
            states = range(first, first + (n_states or 0))
            return StateDependentRate(map(self.rate, states)) if states else None
        return super().on_states(n_states, first)

    def rates(self, step: int) -> np.ndarray | None:
        return None if callable(self.rate) else np.array(self.rate)

    @classmethod
    def from_text(cls, argument: str) -> Self:
        table: list[float] = []
        for entry in argument.split(","):
            rate, _, repeats = entry.partition("*")
            count = _checks.integer("repeats", parse_number("repeats", repeats or "1"), 1, 2**22)
            table += [parse_number("rate", rate)] * count
        return cls(table)

    @property
    def label(self) -> str:
        return f"{self._title}#{digest(str(self))[:6]}" if self._title else super().label

    def __repr__(self) -> str:
        return f"StateDependentRate({self.label})"

    def __str__(self) -> str:
        if callable(self.rate):  # A name, not a recipe: it cannot be parsed back.
            name = getattr(self.rate, "__name__", "function").strip("<>")
            return f"state:{name}#{digest(str(describe(self.rate)))}"
        runs = ((format_number(r), len(list(run))) for r, run in itertools.groupby(self.rate))
        return "state:" + ",".join(rate if n == 1 else f"{rate}*{n}" for rate, n in runs)
