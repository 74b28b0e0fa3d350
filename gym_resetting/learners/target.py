"""When a test counts as passed."""

from dataclasses import dataclass

import numpy as np

from gym_resetting.learners.curves import Curves

METRICS = ("test_steps", "test_return", "test_success")


@dataclass(frozen=True)
class Target:
    """At most `threshold` test steps, or at least that return or that share of successes.

    `needs_success` is for a return that an episode could reach merely by being cut short.
    """

    metric: str
    threshold: float
    needs_success: bool = False

    @property
    def needs_goals(self) -> bool:
        """Whether it depends on what counts as a success."""
        return self.metric != "test_return" or self.needs_success

    def values(self, curves: Curves) -> np.ndarray:
        return curves.arrays()[self.metric]

    def is_met(self, values: np.ndarray) -> np.ndarray:
        threshold = np.float32(self.threshold)  # Curves are float32, so an equal value is equal.
        return values <= threshold if self.metric == "test_steps" else values >= threshold

    def is_met_by(self, curves: Curves) -> np.ndarray:
        met = self.is_met(self.values(curves))
        return met & (curves.test_success == 1) if self.needs_success else met

    def most_failures(self, rollouts: int) -> int:
        """How many of a test's episodes may reach no goal."""
        if self.metric != "test_success":
            return 0 if self.needs_success else rollouts
        shares = (np.arange(rollouts + 1) / rollouts).astype(np.float32)
        return int(self.is_met(shares).sum()) - 1

    def most_steps(self, rollouts: int) -> float:
        """How many steps a test's episodes may take together, with a margin for rounding."""
        return self.threshold * rollouts * (1 + 1e-6) if self.metric == "test_steps" else np.inf

    def as_json(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if value is not False}

    def __str__(self) -> str:
        if self.metric == "test_success":
            return f"at least {self.threshold:.0%} of test episodes succeed"
        bound = "at most" if self.metric == "test_steps" else "at least"
        also = ", with every episode at a goal within the horizon" if self.needs_success else ""
        return f"{self.metric.replace('_', ' ')} {bound} {self.threshold:.4g}{also}"
