"""What `backtrack` tells of itself, and the counts behind that."""

import collections
import statistics
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal, get_args

from gym_resetting.interop.success import GUESS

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
        aim: "success" or "score", whichever is in force. For a score, to succeed is to earn about
            what the route earned.
        route_return: The mean return of the recent routes. None before the first.
        start_return: That of the learner's last 20 tries from the env's own start.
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
    aim: str = "success"
    route_return: float | None = None
    start_return: float | None = None

    def numbers(self) -> dict[str, float]:
        """The fields that are known, as plain numbers. `phase` counts from 0, for "watching"."""
        fields = {name: value for name, value in vars(self).items() if type(value) in (int, float)}
        flags = {"is_fading": int(self.is_fading), "aim_is_score": int(self.aim == "score")}
        return {**fields, **flags, "phase": get_args(Phase).index(self.phase)}

    def __str__(self) -> str:
        shares = {"in practice": self.practice_success, "from the start": self.start_success}
        wins = " and ".join(
            f"{share:.0%} {of}" for of, share in shares.items() if share is not None
        )
        routes = f"{self.routes_found} route{'s' * (self.routes_found != 1)} found"
        parts = [f"{routes}, {self.routes_mastered} mastered", f"progress {self.progress:.0%}"]
        parts += [f"wins {wins}"] * bool(wins) + [f"{self.search_steps:,} search steps"]
        parts += ["practice fades, as it brings no gain"] * self.is_fading
        if self.aim == "score":
            returns = {"on its routes": self.route_return, "from the start": self.start_return}
            known = [f"{total:.4g} {of}" for of, total in returns.items() if total is not None]
            parts += [f"return {' and '.join(known)}"] * bool(known)
            return f"backtrack is {self.phase}: {'; '.join(parts)}; it aims at the score"
        rule = "a guess" if self.success_rule.startswith(GUESS) else self.success_rule
        return f"backtrack is {self.phase}: {'; '.join(parts)}; success is {rule}"


class Scores:
    """The learner's recent results."""

    def __init__(self) -> None:
        self.in_practice: collections.deque[bool] = collections.deque(maxlen=_RECENT_PRACTICE)
        self.shares_learned: collections.deque[float] = collections.deque(maxlen=_RECENT_ROUTES)
        self.route_returns: collections.deque[float] = collections.deque(maxlen=_RECENT_ROUTES)
        self.routes_found = self.routes_mastered = 0

    def status(
        self,
        phase: Phase,
        rule: str,
        search_steps: int,
        learned: float,
        starts: Collection[bool],
        is_fading: bool,
        aim: str,
        returns: Collection[float],
    ) -> BacktrackStatus:
        """The status, given the progress on the present route and the outcomes of `starts`."""
        # A route that has only just been taken up does not pull it down.
        progress = max(_mean(self.shares_learned) or 0.0, learned)
        return BacktrackStatus(
            phase,
            rule,
            self.routes_found,
            self.routes_mastered,
            search_steps,
            float(progress),
            _mean(self.in_practice),
            _mean(starts),
            is_fading,
            aim,
            _mean(self.route_returns),
            _mean(returns),
        )


def _mean(values: Collection[float]) -> float | None:
    return statistics.fmean(values) if values else None
