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

N_ACTIONS = 3
_REBUILD_AFTER = 2048  # Switches before the piece is summed afresh, so that rounding cannot drift.
_ZERO, _ONE = np.float32(0), np.float32(1)
_IN_ORDER = {"contract"}
_ANY_ORDER = {"contract", "reassoc"}


class Weights(NamedTuple):
    """Parameters, or anything of their shape. All but `flat` are views into it."""

    flat: np.ndarray
    middle: np.ndarray  # [first unit, second unit]
    first: np.ndarray  # [position, velocity or bias; first unit]
    middle_bias: np.ndarray
    last: np.ndarray  # [action, second unit]
    last_bias: np.ndarray


class Piece(NamedTuple):
    linear: np.ndarray  # [position, velocity or 1; second unit]
    active: np.ndarray  # A byte for each first unit, padded to whole 8-byte words.
    wanted: np.ndarray
    active_words: np.ndarray
    wanted_words: np.ndarray
    switched: np.ndarray  # The units that the last move switched.
    wear: np.ndarray  # Switches since the last rebuild.
    hidden: np.ndarray  # The second layer's output at the last input.
    q: np.ndarray  # The network's output there.


def _zeros(*shape: int) -> np.ndarray:
    """Float32 zeros that begin on a cache line, where vector loads are fastest."""
    size = int(np.prod(shape))
    memory = np.zeros(size + 16, np.float32)
    skip = -memory.ctypes.data % 64 // 4
    return memory[skip : skip + size].reshape(shape)


def zero_weights(widths: tuple[int, int]) -> Weights:
    first, second = widths
    shapes = [(first, second), (3, first), (second,), (N_ACTIONS, second), (N_ACTIONS,)]
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    flat = _zeros(ends[-1])
    parts = zip(np.split(flat, ends[:-1]), shapes, strict=True)
    return Weights(flat, *(part.reshape(shape) for part, shape in parts))


def initial_weights(widths: tuple[int, int], rng: np.random.Generator) -> Weights:
    """As torch initialises a linear layer: uniform within 1 / sqrt(inputs)."""
    weights = zero_weights(widths)
    fan_ins = (widths[0], 2, widths[0], widths[1], widths[1])
    for array, fan_in in zip(weights[1:], fan_ins, strict=True):
        array[...] = rng.uniform(-1, 1, array.shape) / np.sqrt(fan_in)
    return weights


def new_piece(widths: tuple[int, int]) -> Piece:
    active, wanted = np.zeros((2, -(-widths[0] // 8)), np.uint64)
    return Piece(
        linear=_zeros(3, widths[1]),
        active=active.view(np.uint8),
        wanted=wanted.view(np.uint8),
        active_words=active,
        wanted_words=wanted,
        switched=np.zeros(8 * len(active) + 1, np.uint32),
        wear=np.zeros(1, np.int64),
        hidden=_zeros(widths[1]),
        q=_zeros(N_ACTIONS),
    )


def new_sums(widths: tuple[int, int]) -> np.ndarray:
    return _zeros(3, widths[1])


@jit(_nrt=False)
def forget(weights: Weights, piece: Piece) -> None:
    """Switch every unit off. Call this whenever the weights have changed."""
    for j in range(len(piece.hidden)):
        piece.linear[0, j] = piece.linear[1, j] = 0
        piece.linear[2, j] = weights.middle_bias[j]
    for word in range(len(piece.active_words)):
        piece.active_words[word] = 0
    piece.wear[0] = 0


@jit(_nrt=False, fastmath=_IN_ORDER)
def _move(weights: Weights, piece: Piece, position: np.float32, velocity: np.float32) -> int:
    """Make `piece` the one that holds this input. Returns how many units switched."""
    first, linear = weights.first, piece.linear
    for i in range(first.shape[1]):
        piece.wanted[i] = first[0, i] * position + first[1, i] * velocity + first[2, i] > 0
    count = 0
    for word in range(len(piece.active_words)):
        if piece.active_words[word] != piece.wanted_words[word]:
            for i in range(8 * word, 8 * word + 8):
                piece.switched[count] = i
                count += piece.active[i] != piece.wanted[i]
            piece.active_words[word] = piece.wanted_words[word]
    for k in range(count):
        i = piece.switched[k]
        sign = _ONE if piece.active[i] else -_ONE
        a, b, c, row = sign * first[0, i], sign * first[1, i], sign * first[2, i], weights.middle[i]
        for j in range(len(row)):
            weight = row[j]
            linear[0, j] += a * weight
            linear[1, j] += b * weight
            linear[2, j] += c * weight
    piece.wear[0] += count
    return count


@jit(_nrt=False, fastmath=_ANY_ORDER)
def _read_out(weights: Weights, piece: Piece, position: np.float32, velocity: np.float32) -> None:
    linear, last, hidden = piece.linear, weights.last, piece.hidden
    left = coast = right = _ZERO
    for j in range(len(hidden)):
        total = linear[0, j] * position + linear[1, j] * velocity + linear[2, j]
        hidden[j] = output = total if total > 0 else _ZERO
        left += output * last[0, j]
        coast += output * last[1, j]
        right += output * last[2, j]
    bias = weights.last_bias
    piece.q[0], piece.q[1], piece.q[2] = left + bias[0], coast + bias[1], right + bias[2]


@jit(_nrt=False)
def greedy_action(
    weights: Weights, piece: Piece, position: np.float32, velocity: np.float32
) -> int:
    """The best action, with all the values left in `piece.q`. Quick near the previous input."""
    if piece.wear[0] > _REBUILD_AFTER:
        forget(weights, piece)
    _move(weights, piece, position, velocity)
    _read_out(weights, piece, position, velocity)
    best = 1 if piece.q[1] > piece.q[0] else 0
    return 2 if piece.q[2] > piece.q[best] else best


@jit(_nrt=False)
def add_gradient(
    weights: Weights,
    gradient: Weights,
    piece: Piece,
    sums: np.ndarray,
    inputs: np.ndarray,
    actions: np.ndarray,
    targets: np.ndarray,
    batch: np.ndarray,
    used: np.ndarray,
) -> None:
    """Add the gradient of the mean Huber loss over the rows `batch`, best sorted by position.

    `sums` runs over the rows so far: (position, velocity, 1) times the second layer's error. A
    unit's share is its value when the unit switches off, less its value when it switched on.
    """
    forget(weights, piece)
    for j in range(sums.shape[1]):
        sums[0, j] = sums[1, j] = sums[2, j] = 0
    for n in range(len(batch)):
        row = batch[n]
        position, velocity, action = inputs[row, 0], inputs[row, 1], actions[row]
        count = _move(weights, piece, position, velocity)
        for k in range(count if n else 0):
            i = piece.switched[k]
            _settle(weights, gradient, sums, i, -_ONE if piece.active[i] else _ONE)
            used[i] = True
        _read_out(weights, piece, position, velocity)
        error = min(max(piece.q[action] - targets[row], -_ONE), _ONE) / np.float32(len(batch))
        gradient.last_bias[action] += error
        _accumulate(
            weights.last[action],
            gradient.last[action],
            piece.hidden,
            sums,
            error,
            position,
            velocity,
        )
    for i in range(len(weights.middle)):
        if piece.active[i]:
            _settle(weights, gradient, sums, i, _ONE)
            used[i] = True
    for j in range(sums.shape[1]):
        gradient.middle_bias[j] += sums[2, j]


@jit(_nrt=False, fastmath=_IN_ORDER)
def _accumulate(
    last: np.ndarray,
    last_gradient: np.ndarray,
    hidden: np.ndarray,
    sums: np.ndarray,
    error: np.float32,
    position: np.float32,
    velocity: np.float32,
) -> None:
    for j in range(len(hidden)):
        last_gradient[j] += error * hidden[j]
    for j in range(len(hidden)):
        passed_back = error * last[j]
        passed_back = passed_back if hidden[j] > 0 else _ZERO
        sums[0, j] += passed_back * position
        sums[1, j] += passed_back * velocity
        sums[2, j] += passed_back


@jit(_nrt=False, fastmath=_IN_ORDER)
def _settle(
    weights: Weights, gradient: Weights, sums: np.ndarray, i: int, sign: np.float32
) -> None:
    # In a fixed order, so that a gradient which is truly zero cancels exactly: Adam would blow
    # rounding noise up into steps.
    first, row = weights.first, gradient.middle[i]
    a, b, c = first[0, i], first[1, i], first[2, i]
    for j in range(len(row)):
        row[j] += sign * (a * sums[0, j] + b * sums[1, j] + c * sums[2, j])
    a, b, c = _three_dots(weights.middle[i], sums)
    gradient.first[0, i] += sign * a
    gradient.first[1, i] += sign * b
    gradient.first[2, i] += sign * c


@jit(_nrt=False, fastmath=_ANY_ORDER)
def _three_dots(row: np.ndarray, sums: np.ndarray) -> tuple[np.float32, np.float32, np.float32]:
    a = b = c = _ZERO
    for j in range(len(row)):
        a += row[j] * sums[0, j]
        b += row[j] * sums[1, j]
        c += row[j] * sums[2, j]
    return a, b, c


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
