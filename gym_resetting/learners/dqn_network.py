"""The compiled DQN's network: its forward and backward passes, and Adam.

While the set of active first-layer units stays the same, the second layer's input is linear in
(position, velocity, 1): a 3-by-width matrix, called the piece here. Nearby inputs differ in a few
units only. So inputs are visited in order, and each unit that switches changes the piece by one
outer product. The gradient of the middle weights is, likewise, a difference of running sums taken
at the switches. This is the dense computation regrouped: only the rounding differs.
"""

import math
from typing import NamedTuple

import numpy as np

from gym_resetting._jit import jit
from gym_resetting.learners import dqn_adam
from gym_resetting.learners.dqn_adam import ANY_ORDER, IN_ORDER, ONE, ZERO

N_ACTIONS = 3
_REBUILD_AFTER = 2048  # Switches before the piece is summed afresh, so that rounding cannot drift.
_BETA1, _BETA2, _EPSILON = 0.9, 0.999, 1e-8  # Adam's, as in torch.


class Weights(NamedTuple):
    """Parameters, or anything of their shape. All but `flat` are views into it."""

    flat: np.ndarray
    middle: np.ndarray  # [first unit, second unit]
    first: np.ndarray  # [position, velocity or bias; first unit]
    middle_bias: np.ndarray
    last: np.ndarray  # [action, second unit]
    last_bias: np.ndarray


class Network(NamedTuple):
    """The weights, and what the forward pass keeps from one input to the next."""

    weights: Weights
    piece: np.ndarray  # [position, velocity or 1; second unit]
    active: np.ndarray  # A byte for each first unit, padded to whole 8-byte words.
    wanted: np.ndarray  # The same for the input that is being visited.
    switched: np.ndarray  # The units that the last move switched.
    wear: np.ndarray  # Switches since the last rebuild.
    hidden: np.ndarray  # The second layer's output at the last input.
    q: np.ndarray  # The network's output there.


class Adam(NamedTuple):
    """The gradient as it is summed, and the optimiser's state."""

    gradient: Weights
    sums: (
        np.ndarray
    )  # Over the rows so far: (position, velocity, 1) times the second layer's error.
    used: np.ndarray  # By first unit. The middle weights of one that was never active stay put.
    mean: np.ndarray
    variance: np.ndarray
    steps: np.ndarray


class Replay(NamedTuple):
    """The transitions that the network learns from, by row."""

    observation: np.ndarray
    successor: np.ndarray
    reward: np.ndarray
    target: np.ndarray  # Kept, since it changes only when the target network does.
    action: np.ndarray
    terminated: np.ndarray


def _zeros(*shape: int) -> np.ndarray:
    """Float32 zeros that begin on a cache line, where vector loads are fastest."""
    size = int(np.prod(shape))
    memory = np.zeros(size + 16, np.float32)
    skip = -memory.ctypes.data % 64 // 4
    return memory[skip : skip + size].reshape(shape)


def _zero_weights(widths: tuple[int, int]) -> Weights:
    first, second = widths
    shapes = [(first, second), (3, first), (second,), (N_ACTIONS, second), (N_ACTIONS,)]
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    flat = _zeros(ends[-1])
    parts = zip(np.split(flat, ends[:-1]), shapes, strict=True)
    return Weights(flat, *(part.reshape(shape) for part, shape in parts))


def new_network(widths: tuple[int, int], seed: int) -> Network:
    """A network whose layers begin as torch's do: uniform within 1 / sqrt(inputs)."""
    weights, (first, second), rng = _zero_weights(widths), widths, np.random.default_rng([seed, 1])
    for array, fan_in in zip(weights[1:], (first, 2, first, second, second), strict=True):
        array[...] = rng.uniform(-1, 1, array.shape) / np.sqrt(fan_in)
    active, wanted = np.zeros((2, math.ceil(first / 8)), np.uint64).view(np.uint8)
    switched, wear = np.zeros(len(active) + 1, np.uint32), np.zeros(1, np.int64)
    piece, hidden, q = _zeros(3, second), _zeros(second), _zeros(N_ACTIONS)
    piece[2] = weights.middle_bias
    return Network(weights, piece, active, wanted, switched, wear, hidden, q)


def new_adam(widths: tuple[int, int]) -> Adam:
    gradient, mean, variance = (_zero_weights(widths) for _ in range(3))
    sums, used = _zeros(3, widths[1]), np.zeros(widths[0], bool)
    return Adam(gradient, sums, used, mean.flat, variance.flat, np.zeros(1, np.int64))


@jit(_nrt=False)
def forget(network: Network) -> None:
    """Switch every unit off. Call this whenever the weights have changed."""
    for j in range(len(network.hidden)):
        network.piece[0, j] = network.piece[1, j] = 0
        network.piece[2, j] = network.weights.middle_bias[j]
    network.active[:] = 0
    network.wear[0] = 0


@jit(_nrt=False, fastmath=IN_ORDER)
def _move(network: Network, position: np.float32, velocity: np.float32) -> int:
    """Change to the piece that holds this input, and return how many units switched."""
    weights, piece, active, wanted, switched = network[:5]
    first, count = weights.first, 0
    for i in range(first.shape[1]):
        wanted[i] = first[0, i] * position + first[1, i] * velocity + first[2, i] > 0
    active_words, wanted_words = active.view(np.uint64), wanted.view(np.uint64)
    for word in range(len(active_words)):
        if active_words[word] != wanted_words[word]:
            for i in range(8 * word, 8 * word + 8):
                switched[count] = i
                count += active[i] != wanted[i]
            active_words[word] = wanted_words[word]
    for i in switched[:count]:
        sign = ONE if active[i] else -ONE
        a, b, c, row = sign * first[0, i], sign * first[1, i], sign * first[2, i], weights.middle[i]
        for j in range(len(row)):
            weight = row[j]
            piece[0, j] += a * weight
            piece[1, j] += b * weight
            piece[2, j] += c * weight
    network.wear[0] += count
    return count


@jit(_nrt=False, fastmath=ANY_ORDER)
def _read_out(network: Network, position: np.float32, velocity: np.float32) -> None:
    """Compute `hidden` and `q` for an input within the present piece."""
    piece, last, hidden = network.piece, network.weights.last, network.hidden
    left = coast = right = ZERO
    for j in range(len(hidden)):
        total = piece[0, j] * position + piece[1, j] * velocity + piece[2, j]
        hidden[j] = output = total if total > 0 else ZERO
        left += output * last[0, j]
        coast += output * last[1, j]
        right += output * last[2, j]
    bias = network.weights.last_bias
    network.q[0], network.q[1], network.q[2] = left + bias[0], coast + bias[1], right + bias[2]


@jit(_nrt=False)
def greedy_action(network: Network, position: float, velocity: float) -> int:
    """The best action, with all the values left in `network.q`. Quick near the previous input."""
    if network.wear[0] > _REBUILD_AFTER:
        forget(network)
    _move(network, np.float32(position), np.float32(velocity))
    _read_out(network, np.float32(position), np.float32(velocity))
    best = 1 if network.q[1] > network.q[0] else 0
    return 2 if network.q[2] > network.q[best] else best


@jit(_nrt=False, fastmath=IN_ORDER)
def add_gradient(network: Network, adam: Adam, replay: Replay, batch: np.ndarray) -> None:
    """Add the gradient of the mean Huber loss over the rows `batch`, best sorted by position.

    A unit's share is `adam.sums` when the unit switches off, less the same when it switched on.
    """
    weights, hidden, gradient, sums = network.weights, network.hidden, adam.gradient, adam.sums
    forget(network)
    sums[:] = 0
    for n, row in enumerate(batch):
        position, velocity = replay.observation[row, 0], replay.observation[row, 1]
        action, target = replay.action[row], replay.target[row]
        count = _move(network, position, velocity)
        for i in network.switched[: count if n else 0]:
            _settle(weights, adam, i, -ONE if network.active[i] else ONE)
        _read_out(network, position, velocity)
        error = dqn_adam.huber_slope(network.q[action] - target) / np.float32(len(batch))
        gradient.last_bias[action] += error
        for j in range(len(hidden)):
            gradient.last[action, j] += error * hidden[j]
        for j in range(len(hidden)):
            passed_back = error * weights.last[action, j]
            passed_back = passed_back if hidden[j] > 0 else ZERO
            sums[0, j] += passed_back * position
            sums[1, j] += passed_back * velocity
            sums[2, j] += passed_back
    for i in range(len(weights.middle)):
        if network.active[i]:
            _settle(weights, adam, i, ONE)
    for j in range(len(hidden)):
        gradient.middle_bias[j] += sums[2, j]


@jit(_nrt=False, fastmath=IN_ORDER)
def _settle(weights: Weights, adam: Adam, i: int, sign: np.float32) -> None:
    """Add the running sums, with this sign, to the gradient of first unit `i`."""
    # In a fixed order, so that a gradient which is truly zero cancels exactly: Adam would blow
    # rounding noise up into steps.
    first, sums, row = weights.first, adam.sums, adam.gradient.middle[i]
    a, b, c = first[0, i], first[1, i], first[2, i]
    for j in range(len(row)):
        row[j] += sign * (a * sums[0, j] + b * sums[1, j] + c * sums[2, j])
    for k, dot in enumerate(_three_dots(weights.middle[i], sums)):
        adam.gradient.first[k, i] += sign * dot
    adam.used[i] = True


@jit(_nrt=False, fastmath=ANY_ORDER)
def _three_dots(row: np.ndarray, sums: np.ndarray) -> tuple[np.float32, np.float32, np.float32]:
    a = b = c = ZERO
    for j in range(len(row)):
        a += row[j] * sums[0, j]
        b += row[j] * sums[1, j]
        c += row[j] * sums[2, j]
    return a, b, c


@jit(_nrt=False)
def apply_gradient(weights: Weights, adam: Adam, learning_rate: float, max_norm: float) -> None:
    """Take one step along `adam.gradient`, and leave that zeroed for the next."""
    rows, width = weights.middle.shape
    squares = dqn_adam.sum_of_squares(adam.gradient.flat[rows * width :])
    for row in range(rows):
        if adam.used[row]:
            squares += dqn_adam.sum_of_squares(adam.gradient.middle[row])
    adam.steps[0] += 1
    rule = learning_rate, _BETA1, _BETA2, _EPSILON, max_norm
    factors = dqn_adam.factors_at(rule, float(adam.steps[0]), squares)
    for row in range(rows):
        if adam.used[row]:
            _update(weights.flat, adam, slice(row * width, (row + 1) * width), factors)
    _update(weights.flat, adam, slice(rows * width, len(weights.flat)), factors)


@jit(_nrt=False)
def _update(flat: np.ndarray, adam: Adam, part: slice, factors: tuple[np.float32, ...]) -> None:
    arrays = flat[part], adam.gradient.flat[part], adam.mean[part], adam.variance[part]
    dqn_adam.update(arrays, factors, True)
