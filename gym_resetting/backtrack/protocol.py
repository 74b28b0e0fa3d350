"""The `backtrack` protocol as a value. `search/` and `curriculum/` carry it out."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from gym_resetting._identity import describe, digest
from gym_resetting.backtrack.controller import BacktrackController
from gym_resetting.protocols.base import Protocol, Uses
from gym_resetting.wrappers.controller import Parts


@dataclass(frozen=True)
class Backtrack(Protocol):
    """`backtrack`: finds a way to success or to a high score, and restarts along it.

    It works with any learner, on any env that can be snapshotted or replayed. If a subclass
    overrides `wait`, each of its resets cuts the segment, and the curriculum chooses the next.

    Args:
        cell: Maps an observation to a name for its place. The search favours places that it has
            seldom seen. By default the env's own state decides.
    """

    name = "backtrack"
    uses = Uses.GOALS | Uses.SEARCH
    _method = 5
    cell: Callable[[Any], Hashable] | None = None

    def __post_init__(self) -> None:
        if not (self.cell is None or callable(self.cell)):
            raise ValueError(f"cell must be a function of the observation, got {self.cell!r}")

    def parameters(self) -> np.ndarray:
        """The fields that a subclass has added."""
        return np.array([getattr(self, each.name) for each in fields(self)[1:]], dtype=float)

    def make_controller(self, parts: Parts) -> BacktrackController:
        return BacktrackController(parts, self)

    def on_states(self, n_states: int | None, first: int = 0) -> None:
        return None

    @classmethod
    def from_text(cls, argument: str) -> Self:
        if argument:
            raise ValueError(f"protocol 'backtrack:{argument}' must be written as backtrack")
        return cls()

    def __str__(self) -> str:
        if self.cell is None:
            return self.name
        name = getattr(self.cell, "__name__", "function").strip("<>")
        return f"{self.name}:{name}#{digest(str(describe(self.cell)))}"  # A name, not a recipe.
