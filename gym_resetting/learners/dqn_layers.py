"""The compiled parts of a DQN update on any stack of ReLU layers: all but the large products."""

import numpy as np

from gym_resetting._jit import jit
from gym_resetting.learners import dqn_adam
from gym_resetting.learners.dqn_adam import ANY_ORDER, ZERO

Arrays = tuple[np.ndarray, ...]


@jit(fastmath=ANY_ORDER)
def forward(inputs: np.ndarray, weights: Arrays, biases: Arrays) -> np.ndarray:
    """The last layer's outputs by dot products, which is quickest for a few rows."""
    for layer in range(len(weights)):
        weight, outputs = weights[layer], np.empty((len(inputs), len(biases[layer])), np.float32)
        for j in range(len(weight)):
            for row in range(len(inputs)):
                total = ZERO
                for k in range(weight.shape[1]):
                    total += weight[j, k] * inputs[row, k]
                outputs[row, j] = total
        add_bias(outputs, biases[layer], layer + 1 < len(weights))
        inputs = outputs
    return inputs


@jit(_nrt=False)
def add_bias(outputs: np.ndarray, bias: np.ndarray, relu: bool) -> None:
    for row in range(len(outputs)):
        for j in range(len(bias)):
            total = outputs[row, j] + bias[j]
            outputs[row, j] = ZERO if relu and total < 0 else total


@jit(_nrt=False)
def huber_loss(values: np.ndarray, outcomes: Arrays, bias_gradient: np.ndarray) -> float:
    """The mean loss of the actions that were taken. It overwrites `values` with its gradient.

    `outcomes` are columns of actions, rewards and discounts, and the successors' values.
    """
    (actions, rewards, discounts, future), loss = outcomes, 0.0
    for j in range(len(bias_gradient)):
        bias_gradient[j] = 0
    for row in range(len(values)):
        best = future[row, 0]
        for j in range(1, future.shape[1]):
            best = max(best, future[row, j])
        target = np.float32(rewards[row, 0] + discounts[row, 0] * best)
        for j in range(len(bias_gradient)):
            error = values[row, j] - target if j == actions[row, 0] else ZERO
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
            # A product, since a choice compiles to masked stores, which some CPUs do slowly.
            errors[row, j] = error = errors[row, j] * np.float32(outputs[row, j] > 0)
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
