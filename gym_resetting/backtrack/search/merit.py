"""Which states to go on from first: those where the env paid more, or that a heuristic favours."""

import collections
import math
from typing import Any

from gym_resetting.backtrack.routes.trajectory import Pay
from gym_resetting.backtrack.search.aim import Heuristic
from gym_resetting.interop.values import copied, is_one_number, reward_number

_STEPS_TO_TELL, _MOST_STEPS_HEARD = 50, 1000
_USUAL = 0.9  # Gains are events if two rewards make up this share of all.
_PATIENCE, _STALLED = 500, 1.5  # Then others get so many steps for each that follows merit.


class Merit:
    """Ranks the states of one level. Higher is better.

    Envs pay in three ways, and the first rewards of a level show which:

    - "events": most steps pay nothing or a cost. The merit is the gains so far.
    - "levels": each step pays by how good its state is. The merit is the last reward.
    - "changes": steps pay for progress and charge for setbacks. The merit is the return so far.

    With a heuristic, the merit is minus its distance.

    Attributes:
        kind: One of those, or "heuristic".
    """

    def __init__(self, heuristic: Heuristic | None) -> None:
        self._heuristic = heuristic
        self.kind = "events" if heuristic is None else "heuristic"
        self._rewards: collections.Counter[float] = collections.Counter()
        self._heard, self._has_gains = 0, False

    @property
    def tells_states_apart(self) -> bool:
        return self._has_gains or self.kind != "events"

    def note(self, reward: float) -> None:
        """Note a step that has not ended the episode."""
        self._has_gains |= reward > 0
        if self._heard >= _MOST_STEPS_HEARD or self._heuristic is not None:
            return
        self._rewards[reward] += 1
        self._heard += 1
        if self._heard % _STEPS_TO_TELL == 0:
            self.kind = self._kind_so_far()

    def _kind_so_far(self) -> str:
        rewards = self._rewards
        usual = sum(count for _, count in rewards.most_common(2))
        if len(rewards) <= 2 or usual > _USUAL * self._heard:
            return "events"
        return "changes" if min(rewards) < 0 < max(rewards) else "levels"

    def of(self, pay: Pay, observation: Any) -> float:
        if self._heuristic is not None:
            return -self._distance(observation)
        if self.kind == "levels":
            return pay.last if pay.steps else min(self._rewards)
        return pay.gains if self.kind == "events" else pay.total

    def _distance(self, observation: Any) -> float:
        assert self._heuristic is not None
        distance = self._heuristic(copied(observation))
        if not is_one_number(distance) or math.isnan(reward_number(distance)):
            raise ValueError(
                f"heuristic returned {distance!r:.80}; return one number, lower nearer the goal"
            )
        return reward_number(distance)


class Share:
    """The share of a search's steps that follow merit. It falls while that brings no higher one.

    So a misleading reward takes half of the steps at the very most.
    """

    def __init__(self) -> None:
        self._best, self._steps, self._gained_at = -math.inf, 0, 0

    def note(self, merit: float) -> None:
        if merit > self._best:
            self._best, self._gained_at = merit, self._steps

    def count(self, steps: int) -> None:
        self._steps += steps

    def is_due(self, other_steps: int) -> bool:
        has_stalled = self._steps > 2 * self._gained_at + _PATIENCE
        return self._steps * (_STALLED if has_stalled else 1) <= other_steps
