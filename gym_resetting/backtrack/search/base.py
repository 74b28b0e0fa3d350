"""The `Search` interface."""

import abc
import math

import numpy as np

from gym_resetting.backtrack.routes.trajectory import State, Trajectory
from gym_resetting.backtrack.search.simulator import Simulator


class Search(abc.ABC):
    """Looks for a way to success, one level at a time. Only `advance` has to be written.

    Each run gets its own copy. The attributes that `__init__` sets last for the run, so a search
    can learn from level to level. All others last for one level.

    Attributes:
        size: The bytes that it holds, as a sum of `State.size`. A level ends at the memory limit.
        is_over: Whether it has given up on this level.
        is_exhausted: Whether it has shown that the level has no solution.
        has_stalled: Whether another level would be a better use of the steps.
        is_general: If false, it relies on a convention of the env. A level goes on only as long
            as a general search does, where there is one.
        is_promising: Whether it should get most of the steps until some search has won.
        follows_merit: Whether it goes by `simulator.merit_of`. Then it gets up to half of the
            steps, once merit tells states apart, and fewer while `best_merit` does not rise.
        longest_advance: The most steps of one `advance`, which a budget has to leave room for.
        needs_exact: Whether a restore should rewind random streams too, so that the actions can be
            replayed for their states. Without that, the search has to give the stops itself.
    """

    size: int = 0
    is_over = is_exhausted = has_stalled = is_promising = follows_merit = False
    best_merit = -math.inf
    is_general = needs_exact = True
    longest_advance: int = 200

    def suits(self, simulator: Simulator) -> bool:
        """Whether to take part in the search of this level."""
        return True

    def begin(self, simulator: Simulator, start: State, rng: np.random.Generator) -> None:
        """Begin a level, without taking a step. It keeps the three arguments under their names."""
        self.simulator, self.start, self.rng = simulator, start, rng

    @abc.abstractmethod
    def advance(self) -> Trajectory | None:
        """Restore a state and take some steps. Return the way there as soon as one succeeds."""

    def still_suits(self) -> bool:
        """If false, a general search that suits the env by now takes its place."""
        return True

    def adopt(self, state: State) -> bool:
        """Take on the present state, which a guide has reached. Returns whether it was new."""
        return False

    def promising_state(self) -> State:
        """A state from which a guide might go on."""
        return self.start

    def reach(self) -> str:
        """What it has seen, such as "120 states", for the message if it finds nothing."""
        return "no success"
