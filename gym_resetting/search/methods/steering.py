"""Which numbers of an env are its hand, and which action moves that where. Both are measured."""

from typing import Any

import gymnasium as gym
import numpy as np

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
