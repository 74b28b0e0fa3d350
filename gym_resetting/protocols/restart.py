"""Restarting somewhere other than the env's start."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gym_resetting import _checks
from gym_resetting.protocols.base import (
    Progress,
    Protocol,
    ProtocolLike,
    Rule,
    Uses,
    format_number,
    parse_number,
    split_pair,
)
from gym_resetting.protocols.parsing import parse_protocol


class SavedState:
    """The mark of a snapshot, which may stand for a state in a restart distribution."""

    __slots__ = ()


@dataclass(frozen=True, init=False)
class RestartDistribution(Protocol):
    """Reset when `timing` says, to a state drawn with the given weights.

    `weights` maps states to weights, or is an array with one weight per state. Episodes still
    begin at the env's own start.

    A state is a snapshot, or else a number for our grids and for toy text with a table `P`, a tuple
    of `state` for classic control, or a tuple of `qpos` and `qvel` for MuJoCo. For any other env,
    give the wrapper a `set_state`, which gets integers as integers.

    Examples:
        >>> str(RestartDistribution("sharp:100", {3: 1, 7: 2}))
        'sharp:100@3=1,7=2'
    """

    uses = Uses.GOALS | Uses.STATES
    timing: Protocol
    weights: tuple[tuple[Any, float], ...]

    def __init__(self, timing: ProtocolLike, weights: Mapping[Any, float] | Iterable[Any]) -> None:
        timing = parse_protocol(timing)
        if timing.uses & ~Uses.GOALS:
            raise ValueError(f"timing must be a rate or a period, as in sharp:100; got '{timing}'")
        if not isinstance(weights, Mapping):
            weights = list(weights)
            if weights and all(isinstance(state, SavedState) for state in weights):
                weights = dict.fromkeys(weights, 1.0)
        if not isinstance(weights, Mapping):
            weights = dict(enumerate(np.ravel(list(weights)).tolist()))
        checked = [(_state(s), _checks.real("weight", w, 0)) for s, w in weights.items()]
        kept = tuple(pair for pair in checked if pair[1] > 0)
        if not kept:
            raise ValueError("weights are all zero; give some state a weight above 0")
        self._store(timing=timing, weights=kept)

    @staticmethod
    def target(parameters: np.ndarray, progress: Progress, uniform: float) -> int:
        return int(np.searchsorted(parameters, uniform * parameters[-1], side="right"))

    def rule(self) -> Rule:
        return self.rule_from(0)

    def rule_from(self, first_state: int) -> Rule:
        cumulative = np.cumsum([weight for _, weight in self.weights])
        timing = self.timing.rule_from(first_state)
        return timing._replace(target=self.target, target_parameters=cumulative)

    @property
    def targets(self) -> tuple[Any, ...]:
        return tuple(state for state, _ in self.weights)

    def check_states(self, n_states: int | None, first: int = 0) -> None:
        self.timing.check_states(n_states, first)
        for state in self.targets if n_states else ():
            if not isinstance(state, SavedState):
                _checks.integer("a restart state", state, first, first + (n_states or 0) - 1)

    def on_states(self, n_states: int | None, first: int = 0) -> Protocol | None:
        self.check_states(n_states, first)
        if any(isinstance(state, SavedState) for state in self.targets):
            return None
        timing = self.timing.on_states(n_states, first)
        weights = {state - first if first else state: weight for state, weight in self.weights}
        return timing and RestartDistribution(timing, weights)

    def rates(self, step: int) -> float | np.ndarray | None:
        return self.timing.rates(step)

    def periods(self) -> Iterator[int] | None:
        return self.timing.periods()

    @property
    def steady_from(self) -> float:
        return self.timing.steady_from

    def restart_distribution(self, n_states: int) -> np.ndarray:
        states, weights = zip(*self.weights, strict=True)
        return np.bincount(states, weights, minlength=n_states) / sum(weights)

    @classmethod
    def from_parts(cls, timing: str, weights: str) -> "RestartDistribution":
        table: dict[Any, float] = {}
        for entry in "".join(weights.split()).split(","):
            text, weight = split_pair(entry, "STATE=WEIGHT")
            entries = tuple(map(_parse_entry, text.split("/")))
            state = entries if len(entries) > 1 else entries[0]
            table[state] = table.get(state, 0) + parse_number("weight", weight)
        return cls(timing, table)

    def __str__(self) -> str:
        entries = (f"{_text(state)}={format_number(weight)}" for state, weight in self.weights)
        return f"{self.timing}@{','.join(entries)}"


def _text(state: Any) -> str:
    if isinstance(state, SavedState):
        return "snapshot"  # A name, not a recipe: it cannot be parsed back.
    entries = [*map(format_number, np.ravel(state))]
    if isinstance(state, tuple) and not any("." in text or "e" in text for text in entries):
        # Without a point anywhere, floats would be read back as integers.
        entries = [t + ".0" * isinstance(x, float) for t, x in zip(entries, state, strict=True)]
    return "/".join(entries)


def _parse_entry(text: str) -> float:
    number = parse_number("state", text)
    return float(number) if "." in text else number


def _state(state: Any) -> int | tuple[float, ...] | SavedState:
    if isinstance(state, SavedState):
        return state
    if isinstance(state, tuple):
        reals = [_checks.real("a restart state's entry", entry) for entry in state]
        # An integer stays one, since the env may use it as an index.
        return tuple(
            int(entry) if isinstance(entry, (int, np.integer)) else number
            for entry, number in zip(state, reals, strict=True)
        )
    return _checks.integer("a restart state", state, -(2**53))
