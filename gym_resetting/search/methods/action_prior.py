"""What the search learns, over its levels, about which actions are worth trying first."""

import numpy as np

Actions = int | np.ndarray  # One, or a column of several.
_MOST_FEATURES, _MOST_WEIGHTS = 8191, 2**19
_LEAST_HELP = 0.02  # An action is only put off, since the rare one that works is what matters.


class Logistic:
    """For each action, a probability that is learned online from the features."""

    def __init__(self, shape: tuple[int, int], rate: float) -> None:
        self._weights = np.zeros(shape, np.float32)
        self._squares = np.full(shape, 0.1, np.float32)
        self._rate = rate

    def probability(self, features: np.ndarray, action: Actions) -> np.ndarray:
        return 1 / (1 + np.exp(-self._weights[action, features].sum(axis=-1).clip(-20, 20)))

    def learn(self, features: np.ndarray, action: int, outcome: bool) -> None:
        """A step of AdaGrad, which lets a rare feature learn quickly."""
        error = outcome - self.probability(features, action)
        squares = self._squares[action, features] + error**2
        self._squares[action, features] = squares
        self._weights[action, features] += self._rate * error / np.sqrt(squares)


class ActionPrior:
    """Predicts whether an action will change anything, and whether it will lead to success."""

    def __init__(self, n_actions: int, change_weight: float) -> None:
        self._change_weight = change_weight
        shape = n_actions, min(_MOST_FEATURES, _MOST_WEIGHTS // n_actions)
        self._changes, self._helps = Logistic(shape, 0.2), Logistic(shape, 0.1)
        self._tries = np.zeros(shape, np.int32)

    def features_of(self, numbers: np.ndarray) -> np.ndarray:
        """A hashed feature for each number that is not zero, and one for the bias."""
        where, slots = np.flatnonzero(numbers), self._tries.shape[1] - 1
        values = np.nan_to_num(4 * numbers[where]).clip(-1e9, 1e9).astype(np.int64)
        return np.append(1 + (where + 1021 * values) % slots, 0).astype(np.int16)

    def cost(self, features: np.ndarray, action: Actions) -> np.ndarray:
        """Low for a promising action."""
        changes = self.change_probability(features, action)
        helps = np.maximum(self._helps.probability(features, action), _LEAST_HELP)
        return -self._change_weight * np.log(changes) - np.log(helps)

    def change_probability(self, features: np.ndarray, action: Actions) -> np.ndarray:
        """How likely it is to change the state. It is high until it has met each feature often."""
        untried = 1 / (1 + self._tries[action, features].min(axis=-1))
        return np.maximum(self._changes.probability(features, action), untried)

    def note_effect(self, features: np.ndarray, action: int, changed: bool) -> None:
        self._tries[action, features] += 1
        self._changes.learn(features, action, changed)

    def note_progress(self, features: np.ndarray, action: int, nearer: bool) -> None:
        self._helps.learn(features, action, nearer)
