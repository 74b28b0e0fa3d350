"""What the learner's returns say of it: whether it has something to learn from, and does."""

import collections
import math
import statistics

_PATIENCE = 5000  # Steps of one copy, in which a learner that is not stuck shows a rise.
_BLOCK_EPISODES, _BLOCK_STEPS = 10, 1000  # At least, in each mean that is compared.
_STANDARD_ERRORS = 2.5
_RECENT, _ALIKE = 50, 0.9


class Returns:
    """The returns of episodes from the env's own start, of all the copies in a team.

    Attributes:
        has_risen: Whether their mean has ever risen by more than chance would explain.
    """

    def __init__(self) -> None:
        self._recent: collections.deque[float] = collections.deque(maxlen=_RECENT)
        self._block: list[float] = []
        self._best: tuple[float, float] | None = None  # A block's mean, and that mean's variance.
        self._block_began = self._rose_at = 0
        self._first_reward: float | None = None
        self.has_risen = self._rewards_vary = self._returns_vary = False

    def note_reward(self, reward: float) -> None:
        """Hear of a step that is no success."""
        if self._first_reward is None:
            self._first_reward = reward
        self._rewards_vary |= reward != self._first_reward

    def note_return(self, total: float, steps: int) -> None:
        """Hear of an episode's end, in a copy that has taken so many steps."""
        if not math.isfinite(total):
            return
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

    def have_stalled(self, steps: int) -> bool:
        """Whether it is long since they rose. The longer they did, the longer that has to be."""
        return steps - self._rose_at >= max(_PATIENCE, self._rose_at)
