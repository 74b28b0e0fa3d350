"""The actions of one run of the goal-directed search. Each is chosen as the run goes."""

import math
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting.search.methods.goal_heuristic import GoalHeuristic
from gym_resetting.search.methods.steering import Steering
from gym_resetting.spaces.randomness import random_actions

# Lengths are in widths of a cell.
_SCATTER, _BEHIND, _WITHIN_REACH, _SPEED = 3.0, 2.0, 2.0, 2.0
_ARRIVED, _STUCK, _IDLE_TRAVEL, _GAIN = 0.25, 0.02, 3.0, 0.5
_FROM_BEHIND, _ROUNDABOUT, _GRIPS_FIRST = 0.5, 0.5, 0.3
_MISS, _YIELDING = 0.3, 0.3
_LONGEST_LEG, _SLOW_START = 25, 2
_LONGEST_HOLD, _LONGEST_STRIDE = 12, 4  # Legs get nowhere while their action is held.


class MotionPrimitives:
    """Reaches, pushes and carries. The share `aimed` of the runs uses them."""

    def __init__(
        self,
        space: gym.Space,
        steering: Steering,
        rng: np.random.Generator,
        has_legs: bool,
        aimed: float,
    ) -> None:
        self.random = random_actions(space, rng)
        self._steering, self._rng, self._aimed = steering, rng, aimed
        self._longest_hold = _LONGEST_STRIDE if has_legs else _LONGEST_HOLD

    def of_a_run(self, heuristic: GoalHeuristic, patience: int) -> Iterator[Any]:
        """The actions of one run. Keep `heuristic.now` up to date between them."""
        rng, steering = self._rng, self._steering
        if not steering.can_aim or rng.random() > self._aimed:
            yield from self._at_random(heuristic, patience)
            return
        part = int(rng.integers(len(heuristic.now.parts)))
        if steering.hand and (
            heuristic.gap > _WITHIN_REACH * heuristic.width or rng.random() < 0.5
        ):
            yield from self._approach(heuristic, part)
        grip = next(self.random)
        if steering.hand and rng.random() < _GRIPS_FIRST:  # A gripper takes time to close.
            yield from [steering.towards(0 * heuristic.hand, grip)] * _SLOW_START
        yield from self._carry(heuristic, part, grip)

    def _at_random(self, heuristic: GoalHeuristic, patience: int) -> Iterator[Any]:
        """Held actions, for as long as they come nearer."""
        best, idle = heuristic.distance, 0
        longest = 2 * math.exp(self._rng.uniform(0, math.log(self._longest_hold)))
        for action in self.random:
            for _ in range(1 + int(longest * self._rng.random())):
                yield action
                idle += 1
                if heuristic.distance < best - _GAIN:
                    best, idle = heuristic.distance, 0
                if idle >= patience:
                    return

    def _approach(self, heuristic: GoalHeuristic, part: int) -> Iterator[Any]:
        """Take the hand to a point near the object."""
        rng, now, grip = self._rng, heuristic.now, next(self.random)
        scatter = _SCATTER * heuristic.width * rng.normal(size=(2, len(heuristic.hand)))
        offset = scatter[0] * rng.random()
        if now.goal is not None and rng.random() < _FROM_BEHIND:  # As for a push.
            offset = offset / 2 + _BEHIND * heuristic.width * _unit(now.parts[part] - now.goal)
        if rng.random() < _ROUNDABOUT:
            yield from self._leg(heuristic, now.parts[part] + offset + 2 * scatter[1], grip)
        yield from self._leg(heuristic, now.parts[part] + offset, grip)

    def _leg(self, heuristic: GoalHeuristic, target: np.ndarray, grip: Any) -> Iterator[Any]:
        """Move the hand straight to a point, until it arrives or is stuck."""
        left = math.inf
        for taken in range(_LONGEST_LEG):
            before, left = left, float(np.linalg.norm(target - heuristic.hand)) / heuristic.width
            if left < _ARRIVED or (taken > _SLOW_START and left > before - _STUCK):
                return
            yield self._steering.towards(target - heuristic.hand, grip)

    def _carry(self, heuristic: GoalHeuristic, part: int, grip: Any) -> Iterator[Any]:
        """Move the hand as the object should move, for as long as the object comes along."""
        rng, width = self._rng, heuristic.width
        error, cling = rng.normal(size=len(heuristic.hand)), rng.random()
        miss = error * _MISS * rng.random()
        direction = _unit(error + _unit(heuristic.now.parts[part] - heuristic.first.parts[part]))
        best, idle = heuristic.to_go, 0.0
        while idle < _IDLE_TRAVEL:
            before, hand = heuristic.now, heuristic.hand
            if before.goal is None:
                move = direction * _SPEED * width
            else:
                way = before.goal - before.parts[0]
                move = way + np.linalg.norm(way) * miss + cling * (before.parts[0] - hand)
                move = _unit(move) * min(float(np.linalg.norm(move)), _SPEED * width)
            yield self._steering.towards(move, grip)
            idle += max(float(np.linalg.norm(heuristic.hand - hand)) / width, _ARRIVED)
            if heuristic.to_go < best - _ARRIVED * width:
                best, idle = heuristic.to_go, 0.0
            # A hinge or a rail lets the object go only one way, so the hand gives in to that.
            nearest = np.linalg.norm(heuristic.now.parts - heuristic.hand, axis=1).argmin()
            moved = heuristic.now.parts[nearest] - before.parts[nearest]
            if np.linalg.norm(moved) > _STUCK * width:
                direction = _unit(direction + _YIELDING * cling * _unit(moved))


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / max(float(np.linalg.norm(vector)), 1e-12)
