"""What the learner earns in each segment, and what that says where the aim is the score."""

import collections
from typing import Any

from gym_resetting.backtrack.routes.trajectory import NO_PAY, Pay, Score
from gym_resetting.backtrack.search.source import RouteSource
from gym_resetting.interop.values import copied

_RECENT = 20
_PRACTICE_PER_STEP = 3  # For each step of an episode from the start, while none of those succeeds.
# A found way is not the best, and to imitate it with full weight keeps a learner from a safer one.
_MOST_WEIGHT = 0.5


class ScoreKeeper:
    """Follows the rewards of one run.

    Attributes:
        pay: Of the present segment. One on a route goes on from the route's own.
        returns: Of the recent episodes from the env's own start.
    """

    def __init__(self, source: RouteSource) -> None:
        self._source = source
        self.returns: collections.deque[float] = collections.deque(maxlen=_RECENT)
        self._practice_due = self._baseline = 0.0
        self.begin()

    def begin(self, origin: Pay = NO_PAY, keeps_actions: bool = False) -> None:
        self.pay = self._origin = origin
        self._actions: list[Any] | None = [] if keeps_actions else None
        self._terminated = False

    def note_step(self, action: Any, reward: float, terminated: bool) -> None:
        self.pay, self._terminated = self.pay.after(reward), terminated
        if self._actions is not None:
            self._actions.append(copied(action))

    def count_return(self) -> None:
        """Count the segment as an episode from the env's own start, and begin to sum another."""
        if self.pay.steps:
            self._source.credit.note_return(self.pay)
            self.returns.append(self.pay.total)
        self.begin()

    def has_matched(self, score: Score) -> bool:
        return score.is_matched(self._origin, self.pay, self._terminated)

    def is_time_to_search(self, ended: bool) -> bool:
        """Whether to ask for a better route now, at the end of an episode from the start.

        A new search waits for an episode as good as any of the latest, and goes on from that.
        """
        source = self._source
        if source.is_busy or not source.may_have_better:
            return source.is_busy
        if self._actions and self.pay.total >= source.credit.team.returns.best - 1e-6:
            source.go_on_from(self._actions)
            return True
        return not (ended and source.needs_episode)

    # While there is a route.

    def take_up_route(self) -> None:
        self._baseline = self._source.credit.team.returns.mean

    def share_earned(self, score: Score, total: float) -> float:
        """How far a return is on the way from the learner's earlier one to the route's."""
        share = (total - self._baseline) / max(score.worth() - self._baseline, 1e-9)
        return min(max(share, 0.0), 1.0)

    def weight_of(self, score: Score) -> float:
        """For imitation. It falls over the last half of the way to the route's return."""
        credit = self._source.credit
        left = 1 - self.share_earned(score, credit.team.returns.mean)
        return _MOST_WEIGHT * min(2 * left, 1) * credit.is_worth_practice(score, is_given=True)

    @property
    def episode_is_due(self) -> bool:
        """Episodes from the start are whole, to show their returns, so they share by steps."""
        return self._practice_due <= 0

    def after_practice(self, steps: int) -> None:
        self._practice_due -= steps

    def after_episode(self, steps: int, success: float) -> None:
        """The more of them succeed, the less practice there is."""
        self._practice_due = min(self._practice_due, 0) + _PRACTICE_PER_STEP * (1 - success) * steps
