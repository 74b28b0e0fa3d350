"""The copies of an env that one learner steps side by side, in one process."""

import collections
import math
import statistics
import threading
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from gym_resetting.backtrack.routes.trajectory import Pay, Score

_PATIENCE = 5000  # Steps of one copy, in which a learner that is not stuck shows a rise.
_BLOCK_EPISODES, _BLOCK_STEPS = 10, 1000  # At least, in each mean that is compared.
_STANDARD_ERRORS = 2.5
_RECENT, _ALIKE = 50, 0.9
_LATEST, _FEWEST = 20, 3  # Episodes that show what the learner earns now.
_SETTLED, _NEAR = 0.8, 0.02  # So many of those lie within this share of the range of all.
_DEVIATIONS = 3


class Returns:
    """The returns of episodes from the env's own start, of all the copies in a team.

    Attributes:
        has_risen: Whether their mean has ever risen by more than chance would explain.
        mean: Of the latest.
        best: The highest of those.
        late_loss: What they have lost after the peak of their return, on average.
    """

    def __init__(self) -> None:
        self._recent: collections.deque[float] = collections.deque(maxlen=_RECENT)
        self._latest: collections.deque[Pay] = collections.deque(maxlen=_LATEST)
        self.mean = self.best = self.late_loss = 0.0
        self._lowest, self._highest = math.inf, -math.inf
        self._block: list[float] = []
        self._best: tuple[float, float] | None = None  # A block's mean, and that mean's variance.
        self._block_began = self._rose_at = 0
        self._first_reward: float | None = None
        self.has_risen = self._rewards_vary = self._returns_vary = False

    def note_reward(self, reward: float) -> None:
        """Note a step that is no success."""
        if self._first_reward is None:
            self._first_reward = reward
        self._rewards_vary |= reward != self._first_reward

    def note_return(self, pay: Pay, steps: int) -> None:
        """Note an episode's end, in a copy that has taken so many steps."""
        total, latest = pay.total, self._latest
        latest.append(pay)
        self._lowest, self._highest = min(self._lowest, total), max(self._highest, total)
        self.mean = sum(each.total for each in latest) / len(latest)
        self.best = max(each.total for each in latest)
        self.late_loss = sum(each.peak for each in latest) / len(latest) - self.mean
        self._recent.append(round(total, 6))
        commonest = max(collections.Counter(self._recent).values())
        self._returns_vary = commonest < _ALIKE * len(self._recent)
        self._block.append(total)
        if len(self._block) >= _BLOCK_EPISODES and steps - self._block_began >= _BLOCK_STEPS:
            self._end_block(steps)

    def _end_block(self, steps: int) -> None:
        mean = statistics.fmean(self._block)
        variance = statistics.fmean((x - mean) ** 2 for x in self._block) / (len(self._block) - 1)
        self._block, self._block_began = [], steps
        if self._best is None:
            self._best = mean, variance
        elif mean - self._best[0] > _STANDARD_ERRORS * math.sqrt(variance + self._best[1]) + 1e-6:
            self._best, self._rose_at, self.has_risen = (mean, variance), steps, True

    def are_flat(self, steps: int, has_goal: bool) -> bool:
        """Whether they have been all but the same from the start.

        A game that is played for a score may pay seldom at first. So until there are enough
        episodes, the lack of a reward counts only if the env has a goal, or after a long time.
        """
        if len(self._recent) >= _BLOCK_EPISODES:
            return not (self._returns_vary or self.has_risen)
        return not self._rewards_vary and (has_goal or steps >= _PATIENCE)

    @property
    def are_known(self) -> bool:
        return len(self._latest) >= _FEWEST

    def have_settled(self, steps: int) -> bool:
        """Whether most of the latest are all but the same, and they have not just risen."""
        if len(self._latest) < _BLOCK_EPISODES or steps - self._rose_at < _BLOCK_STEPS:
            return False
        usual = statistics.median(each.total for each in self._latest)
        near = _NEAR * (self._highest - self._lowest) + 1e-6
        alike = sum(abs(each.total - usual) <= near for each in self._latest)
        return alike >= _SETTLED * len(self._latest)

    def are_beaten_by(self, score: Score, beyond_chance: bool = False) -> bool:
        """Whether a way beats the learner's mean, or even what it may earn on an easy level."""
        bar = self.mean
        if beyond_chance and self.are_known:
            spread = statistics.pstdev(each.total for each in self._latest)
            bar = max(bar + _DEVIATIONS * spread, self.best)
        return self.are_known and score.beats(bar, self.late_loss)

    def have_stalled(self, steps: int) -> bool:
        """Whether it is long since they rose. The longer they did, the longer that has to be."""
        return steps - self._rose_at >= max(_PATIENCE, self._rose_at)


_forming = threading.local()


@dataclass(eq=False)
class Account:
    """The steps of one copy's run.

    Attributes:
        steps: The learner's.
        spent: The wrapper's own, with its part of those that the team's leader took.
        fruitless: Those of them that went into searches without a route so far.
        work: The objects that its searches have saved, with its part of the leader's.
    """

    seed: int | None
    steps: int = 0
    spent: float = 0.0
    fruitless: float = 0.0
    work: float = 0.0


@dataclass(eq=False)
class Team:
    """What the copies share. It holds nothing of any env, so one copy can be pickled alone.

    Attributes:
        leader: The copy that makes the first search, with the credit of all.
        first_way: The actions that it has found, which the others try on their own levels.
            For a score, they are the best so far.
        best_score: What those earn.
        first_steps: What that took.
        has_route: Whether any copy has had a route.
        was_stuck: Whether the learner was stuck when a copy got a route.
        was_outscored: The same for a route to a score.
        routes_checked: Those along which snapshots have been checked.
    """

    kind: Hashable
    accounts: list[Account]
    returns: Returns = field(default_factory=Returns)
    leader: Account | None = None
    first_way: list[Any] = field(default_factory=list)
    best_score: Score | None = None
    first_steps: int = 0
    has_route: bool = False
    was_stuck: bool = False
    was_outscored: bool = False
    routes_checked: int = 0


def team_for(account: Account, kind: Hashable) -> Team:
    """The team of a copy that takes the first step of its run.

    Copies of one kind are a team if they take that step together, as in a vector env. So nothing
    that ran earlier in the process has a say, and a run repeats from its seeds. A seed that the
    team already has means a second run beside the first.
    """
    team: Team | None = getattr(_forming, "team", None)
    if (
        team is None
        or team.kind != kind
        or any(mate.steps > 1 for mate in team.accounts)
        or any(mate.seed == account.seed is not None for mate in team.accounts)
    ):
        team = _forming.team = Team(kind, [])
    team.accounts.append(account)
    return team
