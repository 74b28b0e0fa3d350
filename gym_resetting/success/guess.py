"""Guessing from rewards alone whether an ending is a win."""

import math
from dataclasses import dataclass

GUESS = (
    "a guess: an ending that pays and is no loss, or that ends a run of penalties where every "
    "step has one"
)
ASK_FOR_A_RULE = (
    "the rewards do not tell a goal from a dead end in this env. Say what counts as a success, as "
    "in success='terminated', 'reward>X' or 'info:KEY'"
)
_CLEAR_PRIZE = 0.5  # A goal pays 1 by custom. Much less may be a consolation.


# What an episode has paid so far: its last reward, its steps, and its gains less its penalties of
# at least their size. A plain tuple, since one is made at every step.
Story = tuple[float | None, int, int]
NO_STORY: Story = None, 0, 0


@dataclass(slots=True)
class Payments:
    """What an env has been seen to pay. Each episode sharpens the guess for the next."""

    lowest: float = math.inf  # For a step that is no ending.
    highest: float = -math.inf
    best_ending: float = -math.inf
    worst_ending: float = math.inf
    first_length: int | None = None
    lengths_vary: bool = False

    def after_step(self, story: Story, reward: float, times: int = 1) -> Story:
        if reward < self.lowest:
            self.lowest = reward
        if reward > self.highest:
            self.highest = reward
        gain = (reward > 0) - (reward <= -self.highest < 0)
        return reward, story[1] + times, story[2] + gain * times

    def is_win(self, story: Story, reward: float) -> bool:
        last, steps, lead = story
        self.best_ending = max(self.best_ending, reward)
        self.worst_ending = min(self.worst_ending, reward)
        self.first_length = steps if self.first_length is None else self.first_length
        self.lengths_vary |= steps != self.first_length
        if reward > 0:
            # Where every step pays, the last no more, and some go on longer, the task is to last.
            survival = self.lowest > 0 and self.worst_ending > 0 and self.lengths_vary
            return reward > self.highest or not (survival or lead < 0)
        # Where every step costs, the task is to finish, unless some ending is known to be better.
        outdone = self.best_ending > 0 or self.best_ending > reward == self.highest
        before = self.highest if last is None else last
        return -math.inf < self.highest < 0 and reward >= before and not outdone

    def is_prize(self, reward: float) -> bool:
        """Whether an ending pays so much more than any step that it leaves little doubt."""
        return reward > self.highest and reward >= _CLEAR_PRIZE

    @property
    def is_silent(self) -> bool:
        seen = self.lowest, self.highest, self.best_ending, self.worst_ending
        return not any(math.isfinite(reward) and reward for reward in seen)
