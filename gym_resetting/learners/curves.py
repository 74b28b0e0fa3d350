"""When a learner is evaluated, and what is recorded then."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from gym_resetting import _checks

# Evaluation steps are stored as float32, which counts exactly up to 2**24.
_LIMITS = {"steps": 2**53, "eval_every": 2**53, "rollouts": 10**6, "horizon": 2**24}


@dataclass(frozen=True)
class Schedule:
    """How long one replicate trains, and how it is evaluated.

    Attributes:
        steps: Training steps. Any beyond the last checkpoint are not run.
        eval_every: Training steps from one checkpoint to the next.
        rollouts: Episodes averaged at a checkpoint.
        horizon: The longest evaluation episode. One that reaches no goal counts as this long.
    """

    steps: int
    eval_every: int
    rollouts: int
    horizon: int

    def __post_init__(self) -> None:
        for name, limit in _LIMITS.items():
            object.__setattr__(self, name, _checks.integer(name, getattr(self, name), 1, limit))
        if self.eval_every > self.steps:
            raise ValueError(
                f"eval_every={self.eval_every} is more than steps={self.steps}, so nothing would "
                "be measured; lower eval_every or raise steps"
            )

    @property
    def n_checkpoints(self) -> int:
        return self.steps // self.eval_every

    @property
    def checkpoints(self) -> np.ndarray:
        return self.eval_every * np.arange(1, self.n_checkpoints + 1)


@dataclass(frozen=True)
class Curves:
    """Arrays indexed by `[replicate, checkpoint]`. NaN stands for "not measured".

    Attributes:
        test_steps: The evaluated policy's mean steps to the goal.
        test_return: Its mean undiscounted return.
        episodes: Training episodes that have reached a goal so far.
        front: The value-front distance.
        test_success: The share of evaluation episodes that succeeded.
        resets: Resets so far.
        search_steps: The steps so far that `backtrack` took itself. Checkpoints count them.
    """

    test_steps: np.ndarray
    test_return: np.ndarray
    episodes: np.ndarray
    front: np.ndarray
    test_success: np.ndarray
    resets: np.ndarray
    search_steps: np.ndarray

    @classmethod
    def blank(cls, replicates: int, checkpoints: int) -> "Curves":
        return cls(*(np.full((replicates, checkpoints), np.nan, np.float32) for _ in fields(cls)))

    @classmethod
    def join(cls, parts: Sequence["Curves"]) -> "Curves":
        columns = zip(*(part.arrays().values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def arrays(self) -> dict[str, np.ndarray]:
        return dict(vars(self))

    def rows(self, index: int | slice | np.ndarray) -> "Curves":
        return Curves(*(array[index] for array in self.arrays().values()))
