"""What `backtrack` tells of itself, and the counts behind that."""

import collections
import statistics
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

from gym_resetting.success.guess import GUESS

Phase = Literal["watching", "searching", "practising", "standing aside"]
_RECENT_ROUTES, _RECENT_PRACTICE = 5, 50


@dataclass(frozen=True)
class BacktrackStatus:
    """One copy's `backtrack`, at one moment. It prints as one line.

    Attributes:
        phase: "watching" the learner while it does not seem stuck, "searching" while a search
            waits for more steps, "practising" along routes, or "standing aside".
        success_rule: What counts as a success, in words.
        routes_found: The routes that this copy has taken up, given and stored ones included.
        routes_mastered: Those that the learner has come to finish from their beginning.
        search_steps: All the steps that the wrapper has taken itself.
        progress: From 0 to 1, how far back along its recent routes the learner has succeeded.
        practice_success: The share of the last 50 restarts that succeeded. None before the first.
        start_success: The same for the last 20 tries from the env's own start.
        is_fading: Whether practice gets ever fewer steps, as it has long brought no gain.
    """

    phase: Phase
    success_rule: str
    routes_found: int
    routes_mastered: int
    search_steps: int
    progress: float
    practice_success: float | None
    start_success: float | None
    is_fading: bool = False

    def __str__(self) -> str:
        shares = {"in practice": self.practice_success, "from the start": self.start_success}
        wins = " and ".join(
            f"{share:.0%} {of}" for of, share in shares.items() if share is not None
        )
        routes = f"{self.routes_found} route{'s' * (self.routes_found != 1)} found"
        parts = [f"{routes}, {self.routes_mastered} mastered", f"progress {self.progress:.0%}"]
        parts += [f"wins {wins}"] * bool(wins) + [f"{self.search_steps:,} search steps"]
        parts += ["practice fades, as it brings no gain"] * self.is_fading
        rule = "a guess" if self.success_rule.startswith(GUESS) else self.success_rule
        return f"backtrack is {self.phase}: {'; '.join(parts)}; success is {rule}"


class Scores:
    """The learner's recent results."""

    def __init__(self) -> None:
        self.in_practice: collections.deque[bool] = collections.deque(maxlen=_RECENT_PRACTICE)
        self.shares_learned: collections.deque[float] = collections.deque(maxlen=_RECENT_ROUTES)
        self.routes_found = self.routes_mastered = 0

    def status(
        self,
        phase: Phase,
        rule: str,
        search_steps: int,
        learned: float,
        starts: Collection[bool],
        is_fading: bool,
    ) -> BacktrackStatus:
        """The status, given the progress on the present route and the outcomes of `starts`."""
        # A route that has only just been taken up does not pull it down.
        progress = max(_mean(self.shares_learned) or 0.0, learned)
        counts = self.routes_found, self.routes_mastered, search_steps
        shares = _mean(self.in_practice), _mean(starts)
        return BacktrackStatus(phase, rule, *counts, progress, *shares, is_fading)


def _mean(values: Collection[float]) -> float | None:
    return statistics.fmean(values) if values else None
