"""What an episode has paid, and what a route for a score is worth."""

import math
from typing import NamedTuple

_DISCOUNT = 0.99
_UNDOES = 0.9  # A penalty of this share of the highest reward takes a gain back.
_ABOUT = 0.1  # A segment may fall short of a route by this share of what the route was paid.
_CLEARLY = 0.05  # A route has to beat the learner by this share of it.


class Pay(NamedTuple):
    """The rewards from the start of a level up to one state.

    Attributes:
        steps: Their number.
        last: The latest.
        total: Their sum, which is the return so far.
        gains: That sum without small costs, such as those of moving.
        early: The discounted sum of those above 0. It is higher where they came sooner.
        highest: The highest, or 0.
        peak: The highest that `total` has been.
    """

    steps: int = 0
    last: float = 0.0
    total: float = 0.0
    gains: float = 0.0
    early: float = 0.0
    highest: float = 0.0
    peak: float = 0.0

    def after(self, reward: float) -> "Pay":
        """With one more step. A reward that is not finite counts as 0."""
        steps, _, total, gains, early, highest, peak = self
        reward = reward if math.isfinite(reward) else 0.0
        total += reward
        if reward > 0:
            gains, early = gains + reward, early + reward * _DISCOUNT**steps
            highest, peak = max(highest, reward), max(peak, total)
        elif highest and -reward >= _UNDOES * highest:
            gains += reward
        return Pay(steps + 1, reward, total, gains, early, highest, peak)


NO_PAY = Pay()


class Score(NamedTuple):
    """What a way earns.

    Attributes:
        pay: At its last step.
        ends: Whether that step ends the episode.
        terminates: Whether it does so, and not by a time limit.
        luck: The part of its return that did not come again when it was tried again.
    """

    pay: Pay
    ends: bool
    terminates: bool
    luck: float = 0.0

    def worth(self, late_loss: float = 0.0) -> float:
        """The return of a whole episode that goes this way, without luck.

        If the way stops before the episode does, the rest is taken to lose `late_loss`.
        """
        return round(self.pay.total - self.luck - (0 if self.ends else late_loss), 9)

    def beats(self, other: float, late_loss: float = 0.0) -> bool:
        """Whether it is clearly worth more than this return."""
        return self.worth(late_loss) > other + _CLEARLY * _volume(NO_PAY, self.pay) + 1e-9

    def is_matched(self, origin: Pay, now: Pay, terminated: bool) -> bool:
        """Whether a segment that began on the way, at `origin`, has earned about as much as it."""
        end = self.pay
        left, taken = max(end.steps - origin.steps, 1), now.steps - origin.steps
        gains = end.gains - origin.gains
        shortfall = _ABOUT * _volume(origin, end) + self.luck * left / end.steps + 1e-9
        if gains <= 0 and not (terminated if self.terminates else taken >= left):
            return False
        # A slower learner is forgiven the cost of its extra steps.
        slowness = max(taken - left, 0) * (gains - (end.total - origin.total)) / left
        has_gains = gains <= 0 or now.gains - origin.gains >= max(gains - shortfall, gains / 2)
        return has_gains and now.total >= end.total - shortfall - slowness


def _volume(origin: Pay, end: Pay) -> float:
    """The gains in between, and the costs too."""
    gains = end.gains - origin.gains
    return abs(gains) + abs(gains - (end.total - origin.total))
