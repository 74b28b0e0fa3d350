"""Whether routes lead to a success or to a high score."""

from collections.abc import Callable
from typing import Any

from gym_resetting import _checks
from gym_resetting.interop.success import SuccessWatch

AIMS = ("auto", "success", "score")
_MOST_KINDS_OF_LOSS = 2

Heuristic = Callable[[Any], float]


def checked_aim(aim: str) -> str:
    return _checks.choice("aim", aim, AIMS)


def checked_heuristic(heuristic: Any) -> Heuristic | None:
    if heuristic is None or callable(heuristic):
        return heuristic
    raise ValueError(
        "heuristic must be a function from an observation to the distance that is left, or None; "
        f"got {heuristic!r:.80}"
    )


class Aim:
    """The aim of one env's routes.

    Where an env seems to pay only once, at its end, the best score is that ending. It is looked
    for as a success is, since that goes faster, until the learner reaches it too.

    Attributes:
        is_graded: Whether the env is known to pay in other ways than once for a win.
        learner_wins: Whether the learner reaches an ending that pays, as a rule.
    """

    def __init__(self, asked: str, watch: SuccessWatch) -> None:
        self.asked, self.watch = asked, watch
        self.start_run()

    def start_run(self) -> None:
        self.is_graded = self.learner_wins = False
        self._usual: float | None = None
        self._losses: set[float] = set()

    @property
    def name(self) -> str:
        """Either "success" or "score". An env may state its success only late, in an info."""
        if self.asked != "auto":
            return self.asked
        return "score" if self.watch.is_guessing or self.watch.has_no_goal else "success"

    @property
    def by_score(self) -> bool:
        """Whether a search compares returns, and takes no step for a success."""
        return (self.is_graded or self.learner_wins) and self.name == "score"

    def note(self, reward: float, terminated: bool, succeeded: bool) -> None:
        """Note what the env itself has paid for a step, beneath any wrapper."""
        if self.is_graded or (succeeded and terminated):
            return
        if terminated:
            self._losses.add(reward)
            self.is_graded = len(self._losses) > _MOST_KINDS_OF_LOSS
        else:
            self._usual = reward if self._usual is None else self._usual
            self.is_graded = reward > 0 or reward != self._usual
