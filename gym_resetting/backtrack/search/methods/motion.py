"""The moves of the goal-directed search: its heuristic, steering, motion primitives and retracing.

It follows where the hand was sent, and not where it went: the difference is the force of a push.
"""

import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from gym_resetting.backtrack.views import Scene
from gym_resetting.interop.randomness import random_actions

_CELLS = 10  # Along the first way from the hand to the object, and on to the goal.
_WEIGHT_OF_OBJECT = 3.0


class GoalHeuristic:
    """How far a state of one level is from success.

    Where no goal is shown, the aim is to take an object as far as possible from where it lay.

    Attributes:
        now: The state in question.
        width: Of a cell. It follows from the first distances, so no scale has to be given.
    """

    def __init__(self, first: Scene, hand: int) -> None:
        self.first = self.now = first
        self._hand = hand
        self.width = max((self.to_go + self.gap) / _CELLS, 1e-9)

    @property
    def hand(self) -> np.ndarray:
        return self.now.hands[self._hand - 1] if self._hand else self.now.parts[0]

    @property
    def offset(self) -> np.ndarray:
        """From the hand to the object, at the start."""
        return self.first.parts.mean(axis=0) - self.first.points[self._hand]

    @property
    def gap(self) -> float:
        return float(np.linalg.norm(self.now.parts - self.hand, axis=1).min())

    @property
    def to_go(self) -> float:
        if self.now.goal is None:
            return -float(np.linalg.norm(self.now.parts - self.first.parts, axis=1).max())
        return float(np.linalg.norm(self.now.goal - self.now.parts[0]))

    @property
    def distance(self) -> float:
        """In widths of a cell."""
        return (_WEIGHT_OF_OBJECT * self.to_go + self.gap) / self.width

    @property
    def cell(self) -> tuple[Hashable, Hashable]:
        """Of the object, and of the hand."""
        moved = (self.now.parts - self.first.parts).mean(axis=0) / self.width
        return tuple(moved.round().tolist()), tuple((self.hand // self.width).tolist())


_RUNS_TO_TELL, _LAGS = 8, 5
_STILL = 1e-3  # Of what the hand does.
_LEAST_FIT, _IDLE_AXIS = 0.5, 0.25
_MOST_AXES = 16


class Steering:
    """Learns from a few random runs from one start, with which the first search of a run begins.

    Each step shows some points: first the object, and then those that may be the hand. The hand is
    the nearest point that obeys the actions while the object does not. If the object obeys them
    itself, as a walker in a maze does, there is no hand.

    Attributes:
        hand: The index of the hand among the points, or 0.
    """

    def __init__(self, space: gym.Space) -> None:
        self._box: Any = space
        self._runs: list[tuple[list[Any], np.ndarray]] = []
        self.hand, self.is_learning = 0, True
        self._actions_per_move: np.ndarray | None = None
        self._steers = np.zeros(0, bool)

    @property
    def can_aim(self) -> bool:
        return self._actions_per_move is not None

    def begin_level(self) -> None:
        self._runs = []

    def note(self, actions: list[Any], points: list[np.ndarray]) -> None:
        """Learn from one run, with the points after each of its actions."""
        self._runs.append((actions, np.array(points)))
        if len(self._runs) < _RUNS_TO_TELL:
            return
        runs = [(actions, points) for actions, points in self._runs if len(actions) > 2]
        self._runs, self.is_learning = [], False
        if len(runs) > 2:
            self._find_hand([points for _, points in runs])
            box = self._box
            if isinstance(box, gym.spaces.Box) and box.is_bounded() and box.low.size <= _MOST_AXES:
                self._fit(runs)

    def _find_hand(self, runs: list[np.ndarray]) -> None:
        """Find the nearest point that the actions move while the object lies still."""
        seconds = np.array([points[1] for points in runs])
        spreads = np.median(np.linalg.norm(seconds - np.roll(seconds, 1, 0), axis=2), axis=0)
        seen = np.concatenate(runs)
        gaps = np.linalg.norm(seen - seen[:, :1], axis=2).mean(axis=0)
        fitting = (at for at in np.argsort(gaps) if spreads[0] < _STILL * spreads[at] < gaps[at])
        self.hand = int(next(fitting, 0))

    def _fit(self, runs: list[tuple[list[Any], np.ndarray]]) -> None:
        """Fit a linear map from actions to moves, summed over some steps, since a hand lags."""
        lags = _LAGS if self.hand else 1
        now = np.concatenate([np.diff(points[:, self.hand], axis=0) for _, points in runs])
        causes = np.concatenate([self._recent_pushes(actions, lags)[1:] for actions, _ in runs])
        weights = np.linalg.lstsq(causes, now, rcond=None)[0]
        effects = weights.reshape(lags, -1, now.shape[1]).sum(axis=0)
        if ((now - causes @ weights) ** 2).sum() < (1 - _LEAST_FIT) * (now**2).sum():
            sizes = np.linalg.norm(effects, axis=1)
            self._steers = sizes > _IDLE_AXIS * sizes.max()
            self._move_per_action = effects[self._steers]
            self._actions_per_move = np.linalg.pinv(self._move_per_action)

    def _recent_pushes(self, actions: list[Any], lags: int) -> np.ndarray:
        """A row for each step: its action, from -1 to 1, and those before it."""
        pushes = ((np.array(actions) - self._middle) / self._half).reshape(len(actions), -1)
        return np.hstack([np.pad(pushes, ((lag, 0), (0, 0)))[: len(pushes)] for lag in range(lags)])

    def move_of(self, action: Any) -> np.ndarray:
        """Where the action sends the hand."""
        push = ((action - self._middle) / self._half).ravel()
        return push[self._steers] @ self._move_per_action

    def towards(self, move: np.ndarray, otherwise: Any) -> np.ndarray:
        """The action for this move of the hand. Axes that do not move it follow `otherwise`."""
        push = np.sign((otherwise - self._middle) / self._half).ravel()
        aimed = move @ self._actions_per_move
        push[self._steers] = aimed / max(1, abs(aimed).max())
        action = self._middle + self._half * push.reshape(self._half.shape)
        return np.clip(action, self._box.low, self._box.high).astype(self._box.dtype)

    @property
    def _middle(self) -> np.ndarray:
        return (self._box.high + self._box.low) / 2

    @property
    def _half(self) -> np.ndarray:
        return np.maximum((self._box.high - self._box.low) / 2, 1e-9)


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


_TOUCHED, _RETRACE_SCATTER = 0.3, 0.2  # In widths of a cell.
_CUTS_THE_APPROACH, _CUTS_AGAIN = 0.5, 0.7
_FOLLOW_THROUGH, _LONGEST_RETRACED_LEG = 10, 200


class HandStep(NamedTuple):
    """One step of a way."""

    action: Any
    has_touched: bool

    @classmethod
    def of(cls, action: Any, heuristic: GoalHeuristic) -> "HandStep":
        return cls(action, -heuristic.to_go > _TOUCHED * heuristic.width)


class HandPath(NamedTuple):
    """The steps of a way that has succeeded."""

    marks: list[HandStep]
    offset: np.ndarray  # From the hand to the object, at the start.

    def retraced(
        self, heuristic: GoalHeuristic, steering: Steering, rng: np.random.Generator
    ) -> Iterator[Any]:
        """Actions that send the hand along this path, shifted to where the object lies now."""
        actions = [mark.action for mark in self.marks]
        shift = heuristic.offset - self.offset
        shift += _RETRACE_SCATTER * heuristic.width * rng.random() * rng.normal(size=len(shift))
        points = shift + np.cumsum([steering.move_of(action) for action in actions], axis=0)
        sent = np.zeros_like(shift)
        for at in self._with_cuts(rng):
            for _ in range(_LONGEST_RETRACED_LEG):
                yield (action := steering.towards(points[at] - sent, actions[at]))
                sent += (move := steering.move_of(action))
                if np.linalg.norm(points[at] - sent) <= np.linalg.norm(move) / 2 + 1e-9:
                    break
        yield from actions[-1:] * _FOLLOW_THROUGH

    def _with_cuts(self, rng: np.random.Generator) -> list[int]:
        """The indices of the steps that are left after random cuts."""
        kept = np.ones(len(self.marks), bool)
        if rng.random() < _CUTS_THE_APPROACH:
            touch = next((at for at, mark in enumerate(self.marks) if mark.has_touched), 0)
            kept[: int(touch * rng.random())] = False
        if rng.random() < _CUTS_AGAIN:
            kept[slice(*np.sort(rng.integers(len(kept), size=2)))] = False
        return np.flatnonzero(kept).tolist()
