"""The way with the best score among all the steps of one level's search."""

import dataclasses
from typing import Any

from gym_resetting.backtrack.routes.trajectory import Pay, Score, State, Trajectory


class Record:
    """Hears of every step, so any search can look for a score without knowing of it.

    Of two ways with the same return, the shorter is better, and then the one that earns sooner.

    Args:
        late_loss: What an episode usually loses after the peak of its return. A way that stops
            before the episode's end is taken to lose as much.

    Attributes:
        score: Of the best way, if there is one.
        state: The last saved state on it.
        risen_at: The simulator's count of steps when its worth last rose.
    """

    def __init__(self, late_loss: float = 0.0) -> None:
        self.late_loss, self.risen_at = late_loss, 0
        self.score: Score | None = None
        self.state: State | None = None
        self._actions: list[Any] = []

    def note(
        self, origin: State, actions: list[Any], pay: Pay, ended: bool, terminated: bool, now: int
    ) -> None:
        """Note the last of these actions from a saved state."""
        if not (ended or pay.last > 0):
            return
        rank = self._rank(score := Score(pay, ended, terminated))
        if (best := self.score and self._rank(self.score)) is None or rank > best:
            self.risen_at = now if best is None or rank[0] > best[0] else self.risen_at
            self.score, self.state, self._actions = score, origin, [*actions]

    def _rank(self, score: Score) -> tuple[float, int, float]:
        return score.worth(self.late_loss), -score.pay.steps, score.pay.early

    def states(self) -> list[State]:
        """The saved states on the best way, from the level's start."""
        states, state = [], self.state
        while state is not None:
            states.append(state)
            state = state.parent
        return states[::-1]

    def actions(self) -> list[Any]:
        assert self.state is not None
        return [*self.state.checkpoint.all_actions(), *self._actions]

    def way(self) -> Trajectory:
        assert self.score is not None
        actions = self.actions()
        start, *passed = (dataclasses.replace(s, parent=None, depth=s.steps) for s in self.states())
        stops = [(len(actions) - state.steps, state) for state in passed if state.steps]
        return Trajectory(start, actions, stops, self.score.pay.total, self.score)
