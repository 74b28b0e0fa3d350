"""The compiled parts of a DQN update on any stack of ReLU layers: all but the large products."""

import numpy as np

from gym_resetting._jit import jit
from gym_resetting.learners import dqn_adam
from gym_resetting.learners.dqn_adam import ANY_ORDER, ZERO

Arrays = tuple[np.ndarray, ...]


@jit(_nrt=False, fastmath=ANY_ORDER)
def apply_layer(
    inputs: np.ndarray, weight: np.ndarray, bias: np.ndarray, relu: bool, outputs: np.ndarray
) -> None:
    """Compute a layer's outputs by dot products, which is quickest for a few rows."""
    for row in range(len(inputs)):
        for j in range(len(weight)):
            total = bias[j]
            for k in range(weight.shape[1]):
                total += weight[j, k] * inputs[row, k]
            outputs[row, j] = ZERO if relu and total < 0 else total


@jit(_nrt=False)
def add_bias(outputs: np.ndarray, bias: np.ndarray, relu: bool) -> None:
    for row in range(len(outputs)):
        for j in range(len(bias)):
            total = outputs[row, j] + bias[j]
            outputs[row, j] = ZERO if relu and total < 0 else total


@jit(_nrt=False)
def huber_loss(
    values: np.ndarray, actions: np.ndarray, targets: np.ndarray, bias_gradient: np.ndarray
) -> float:
    """The mean loss of the actions' values. It overwrites `values` with the loss's gradient."""
    loss = 0.0
    for j in range(len(bias_gradient)):
        bias_gradient[j] = 0
    for row in range(len(values)):
        for j in range(len(bias_gradient)):
            error = values[row, j] - targets[row, 0] if j == actions[row, 0] else ZERO
            slope = dqn_adam.huber_slope(error)
            loss += slope * (error - slope / 2)
            values[row, j] = slope / np.float32(len(values))
            bias_gradient[j] += values[row, j]
    return loss / len(values)


@jit(_nrt=False)
def pass_back(errors: np.ndarray, outputs: np.ndarray, bias_gradient: np.ndarray) -> None:
    """Pass the gradient `errors` back through the ReLUs that gave these outputs."""
    for j in range(len(bias_gradient)):
        bias_gradient[j] = 0
    for row in range(len(errors)):
        for j in range(len(bias_gradient)):
            error = errors[row, j]
            errors[row, j] = error = error if outputs[row, j] > 0 else ZERO
            bias_gradient[j] += error


@jit(_nrt=False)
def apply_gradients(arrays: Arrays, rule: dqn_adam.Rule) -> None:
    """Clip the gradients and take a step of Adam.

    Each parameter has five flat arrays: its values, gradient, two moments and count of steps.
    """
    squares = 0.0
    for i in range(0, len(arrays), 5):
        squares += dqn_adam.sum_of_squares(arrays[i + 1])
    for i in range(0, len(arrays), 5):
        steps = arrays[i + 4]
        steps[0] += 1
        factors = dqn_adam.factors_at(rule, np.float64(steps[0]), squares)
        dqn_adam.update((arrays[i], arrays[i + 1], arrays[i + 2], arrays[i + 3]), factors, False)
