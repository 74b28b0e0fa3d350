"""The Huber loss, gradient clipping and Adam, as torch defines them, for both compiled DQNs."""

import math

import numpy as np

from gym_resetting._jit import jit

ZERO, ONE = np.float32(0), np.float32(1)
IN_ORDER = {"contract"}
ANY_ORDER = {"contract", "reassoc"}
LEAST_EPSILON = 1e-10  # A smaller one would not hide that tiny moments are dropped.
_TINY = np.float32(1e-30)  # Moments below this move no weight, and would soon be slow subnormals.

Rule = tuple[float, float, float, float, float]  # Learning rate, betas, epsilon, largest norm.


@jit(_nrt=False)
def huber_slope(error: np.float32) -> np.float32:
    return min(max(error, -ONE), ONE)


@jit(_nrt=False, fastmath=ANY_ORDER)
def sum_of_squares(values: np.ndarray) -> np.float32:
    total = ZERO
    for i in range(len(values)):
        total += values[i] * values[i]
    return total


@jit(_nrt=False)
def factors_at(rule: Rule, step: float, squares: float) -> tuple[np.float32, ...]:
    """What `update` needs at Adam's `step`-th step, given the whole gradient's sum of squares."""
    learning_rate, beta1, beta2, epsilon, max_norm = rule
    correction = math.sqrt(1 - beta2**step)
    return (
        np.float32(min(1.0, max_norm / (math.sqrt(squares) + 1e-6))),
        np.float32(learning_rate * correction / (1 - beta1**step)),
        np.float32(epsilon * correction),
        np.float32(beta1),
        np.float32(1 - beta1),
        np.float32(beta2),
        np.float32(1 - beta2),
    )


@jit(_nrt=False, fastmath=IN_ORDER)
def update(arrays: tuple[np.ndarray, ...], factors: tuple[np.float32, ...], clears: bool) -> None:
    """Apply Adam's rule to flat weights, and leave their gradient either clipped or cleared."""
    weights, gradient, mean, variance = arrays
    clip, step_size, epsilon, beta1, rest1, beta2, rest2 = factors
    for i in range(len(weights)):
        g = gradient[i] * clip
        m = beta1 * mean[i] + rest1 * g
        v = beta2 * variance[i] + rest2 * g * g
        mean[i] = m if abs(m) > _TINY else ZERO
        variance[i] = v if v > _TINY else ZERO
        weights[i] -= step_size * m / (np.sqrt(v) + epsilon)
        gradient[i] = ZERO if clears else g
