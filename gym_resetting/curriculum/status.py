"""What `backtrack` tells of itself, and the counts behind that."""

import collections
import statistics
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

from gym_resetting.curriculum.base import ActiveRoute
from gym_resetting.success.guess import GUESS

Phase = Literal["watching", "searching", "practising", "standing aside"]
_STEPS_OF_A_SHORT_ROUTE = 20  # On a longer one, the learner is given more time to progress.
_RECENT_ROUTES, _RECENT_PRACTICE = 5, 50


@dataclass(frozen=True)
class BacktrackStatus:
    """One copy's `backtrack`, at one moment. It prints as one line.

    Attributes:
        phase: "watching" the learner at first, "searching" while a search waits for more steps,
            "practising" along routes, or "standing aside".
        success_rule: What counts as a success, in words.
        routes_found: The routes that this copy has taken up, given and stored ones included.
        routes_mastered: Those that the learner has come to finish from their beginning.
        search_steps: All the steps that the wrapper has taken itself.
        progress: From 0 to 1, how far back along its recent routes the learner has succeeded.
        practice_success: The share of the last 50 restarts that succeeded. None before the first.
        start_success: The same for the last 20 tries from the env's own start.
    """

    phase: Phase
    success_rule: str
    routes_found: int
    routes_mastered: int
    search_steps: int
    progress: float
    practice_success: float | None
    start_success: float | None

    def __str__(self) -> str:
        shares = {"in practice": self.practice_success, "from the start": self.start_success}
        wins = " and ".join(
            f"{share:.0%} {of}" for of, share in shares.items() if share is not None
        )
        routes = f"{self.routes_found} route{'s' * (self.routes_found != 1)} found"
        parts = [f"{routes}, {self.routes_mastered} mastered", f"progress {self.progress:.0%}"]
        parts += [f"wins {wins}"] * bool(wins) + [f"{self.search_steps:,} search steps"]
        rule = "a guess" if self.success_rule.startswith(GUESS) else self.success_rule
        return f"backtrack is {self.phase}: {'; '.join(parts)}; success is {rule}"


class Scores:
    """The learner's recent results."""

    def __init__(self, stuck_after: int) -> None:
        self.in_practice: collections.deque[bool] = collections.deque(maxlen=_RECENT_PRACTICE)
        self.shares_learned: collections.deque[float] = collections.deque(maxlen=_RECENT_ROUTES)
        self.routes_found = self.routes_mastered = self._steps_without_gain = 0
        self._best_share, self._stuck_after = 0.0, stuck_after

    def is_stuck_after(self, route: ActiveRoute, steps: int) -> bool:
        """Whether no route is mastered, and these steps end a long time without progress."""
        self._steps_without_gain += steps
        if route.progress > self._best_share:
            self._best_share, self._steps_without_gain = route.progress, 0
        patience = self._stuck_after * max(route.length / _STEPS_OF_A_SHORT_ROUTE, 1)
        return self._steps_without_gain >= patience and not self.routes_mastered

    def status(
        self,
        phase: Phase,
        rule: str,
        search_steps: int,
        learned: list[float],
        starts: Collection[bool],
    ) -> BacktrackStatus:
        """The status, given the progress on the present routes and the outcomes of `starts`."""
        # A route that has only just been taken up does not pull it down.
        progress = max([_mean(self.shares_learned) or 0.0, *learned])
        counts = self.routes_found, self.routes_mastered, search_steps
        shares = _mean(self.in_practice), _mean(starts)
        return BacktrackStatus(phase, rule, *counts, progress, *shares)


def _mean(values: Collection[float]) -> float | None:
    return statistics.fmean(values) if values else None
