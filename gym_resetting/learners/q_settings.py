"""The settings of the tabular learner."""

import dataclasses
import math
from typing import Any

from gym_resetting import _checks

RULES = ("q", "sarsa", "expected_sarsa", "double_q")
REPLAY_SIZE, LEAST_TRACE = 100_000, 1e-6
_ALWAYS_STATED = ("learning_rate", "gamma", "epsilon")
_MAX_REPLAY_STEPS = 1_000_000


@dataclasses.dataclass(frozen=True)
class QSettings:
    """How values are learned and actions are chosen. `QLearner` describes each setting."""

    learning_rate: float = 0.5
    gamma: float = 0.99
    epsilon: float = 0.5
    rule: str = "q"
    trace_decay: float = 0.0
    replay_steps: int = 0
    initial_value: float = 0.0
    epsilon_final: float | None = None
    epsilon_steps: int | None = None

    def __post_init__(self) -> None:
        final, steps = self.epsilon_final, self.epsilon_steps
        if (final is None) != (steps is None):
            raise ValueError(
                f"got epsilon_final={final!r} and epsilon_steps={steps!r}; give both, to have "
                "epsilon fall to that value over so many steps"
            )
        checked = {
            "learning_rate": _checks.positive("learning_rate", self.learning_rate, 1),
            "gamma": _checks.probability("gamma", self.gamma),
            "epsilon": _checks.probability("epsilon", self.epsilon),
            "rule": _checks.choice("rule", self.rule, RULES),
            "trace_decay": _checks.probability("trace_decay", self.trace_decay),
            "replay_steps": _checks.integer(
                "replay_steps", self.replay_steps, 0, _MAX_REPLAY_STEPS
            ),
            "initial_value": _checks.real("initial_value", self.initial_value),
        }
        if steps is not None:
            checked["epsilon_final"] = _checks.probability("epsilon_final", final)
            checked["epsilon_steps"] = _checks.integer("epsilon_steps", steps)
        vars(self).update(checked)
        if self.trace_decay and self.rule not in ("q", "sarsa"):
            raise ValueError(
                f"rule {self.rule!r} has no traces, but trace_decay={self.trace_decay:g}; use the "
                "rule 'q' or 'sarsa', or leave trace_decay out"
            )
        if self.trace_decay and self.replay_steps:
            raise ValueError(
                f"trace_decay={self.trace_decay:g} does not go with replay_steps="
                f"{self.replay_steps}, since replayed steps form no path; give one of them"
            )

    def most_traces(self, pairs: int) -> int:
        """How many may be alive at once, in a table of this size, whatever gamma becomes."""
        if self.trace_decay in (0, 1):
            return pairs * int(self.trace_decay)
        return min(pairs, 2 + int(math.log(LEAST_TRACE, self.trace_decay)))

    def updates_a_step(self, pairs: int) -> int:
        return 1 + self.replay_steps + self.most_traces(pairs)

    def most_entries(self, pairs: int) -> int:
        """How many transitions or traces are kept."""
        return REPLAY_SIZE if self.replay_steps else self.most_traces(pairs)

    def bytes_for(self, pairs: int) -> float:
        return (25.0 if self.rule == "double_q" else 9.0) * pairs + 32.0 * self.most_entries(pairs)

    def as_json(self) -> dict[str, Any]:
        """Those at their defaults are left out, so that a new setting changes no fingerprint."""
        return {
            name: value
            for name, value in vars(self).items()
            if name in _ALWAYS_STATED or value != getattr(QSettings, name)
        }
