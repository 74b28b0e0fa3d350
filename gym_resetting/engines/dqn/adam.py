"""Gradient clipping and torch's Adam step, fused into one pass over the weights."""

import math
from typing import NamedTuple

import numpy as np

from gym_resetting._jit import jit
from gym_resetting.engines.dqn.network import Weights, zero_weights

_BETA1, _BETA2, _EPSILON = 0.9, 0.999, 1e-8
_TINY = np.float32(1e-30)  # Moments below this move no weight, and would soon be slow subnormals.


class Adam(NamedTuple):
    gradient: Weights
    mean: np.ndarray
    variance: np.ndarray
    steps: np.ndarray
    used: np.ndarray  # By first unit. The middle weights of one that was never active stay put.


def new_adam(widths: tuple[int, int]) -> Adam:
    gradient, mean, variance = (zero_weights(widths) for _ in range(3))
    return Adam(
        gradient, mean.flat, variance.flat, np.zeros(1, np.int64), np.zeros(widths[0], bool)
    )


@jit(_nrt=False)
def apply_gradient(weights: Weights, adam: Adam, learning_rate: float, max_norm: float) -> None:
    """Take one step along `adam.gradient`, and leave that zeroed for the next."""
    rows, width = weights.middle.shape
    gradient = adam.gradient.flat
    squares = _sum_of_squares(gradient[rows * width :])
    for row in range(rows):
        if adam.used[row]:
            squares += _sum_of_squares(adam.gradient.middle[row])
    adam.steps[0] += 1
    correction = math.sqrt(1 - _BETA2 ** float(adam.steps[0]))
    factors = (
        np.float32(min(1.0, max_norm / (math.sqrt(squares) + 1e-6))),
        np.float32(learning_rate * correction / (1 - _BETA1 ** float(adam.steps[0]))),
        np.float32(_EPSILON * correction),
    )
    for row in range(rows + 1):
        if row == rows or adam.used[row]:
            a, b = row * width, (row + 1) * width if row < rows else len(gradient)
            _update(weights.flat[a:b], gradient[a:b], adam.mean[a:b], adam.variance[a:b], *factors)


@jit(_nrt=False, fastmath={"contract", "reassoc"})
def _sum_of_squares(values: np.ndarray) -> np.float32:
    total = np.float32(0)
    for i in range(len(values)):
        total += values[i] * values[i]
    return total


@jit(_nrt=False, fastmath={"contract"})
def _update(
    weights: np.ndarray,
    gradient: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    clip: np.float32,
    step_size: np.float32,
    epsilon: np.float32,
) -> None:
    for i in range(len(weights)):
        g = gradient[i] * clip
        m = np.float32(_BETA1) * mean[i] + np.float32(1 - _BETA1) * g
        v = np.float32(_BETA2) * variance[i] + np.float32(1 - _BETA2) * g * g
        mean[i] = m if abs(m) > _TINY else np.float32(0)
        variance[i] = v if v > _TINY else np.float32(0)
        weights[i] -= step_size * m / (np.sqrt(v) + epsilon)
        gradient[i] = 0
