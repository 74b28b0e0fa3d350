"""The forward and backward passes of SB3's Q-network, on NumPy arrays and without autograd."""

from typing import Any

import numpy as np
import torch

from gym_resetting.learners import dqn_layers

_LARGEST_SERIAL_PRODUCT = 2**18  # In multiplications. Beyond it, OpenBLAS starts its own threads.
_FEW_ROWS, _FEW_PRODUCTS = 8, 2**20  # Up to both, plain loops are quicker than a matrix product.
_WIDE = 2**15  # From so many weights on, it pays to look for arithmetic that can be left out.
_MANY_ROWS, _MOST_SWITCHING = 96, 0.6  # Where regrouping was measured to save more than it costs.
_MOST_KNOWN = 2**20  # Numbers that `recall` may keep.


def _product(left: np.ndarray, right: np.ndarray, out: Any = None) -> np.ndarray:
    """NumPy's matrix product, or torch's for a large one, so that only torch's threads run."""
    if len(left) * right.size <= _LARGEST_SERIAL_PRODUCT:
        return left.dot(right, out)
    out = None if out is None else torch.from_numpy(out)
    return torch.mm(torch.from_numpy(left), torch.from_numpy(right), out=out).numpy()


class Mlp:
    """Linear layers with ReLUs between them.

    Args:
        parameters: Each layer's weight and then its bias, in torch's layout.
        is_one_hot: Whether observations are discrete, and so pick a column of the first weight.
        divisor: What other observations are divided by.
    """

    def __init__(self, parameters: list[np.ndarray], is_one_hot: bool, divisor: int) -> None:
        self._parameters, self._is_one_hot, self._divisor = parameters, is_one_hot, divisor
        self._weights, self._biases = tuple(parameters[::2]), tuple(parameters[1::2])
        self._width, sizes = parameters[0].shape[1], [weight.size for weight in self._weights]
        self._n_weights, self._n_units = sum(sizes[is_one_hot:]), sum(map(len, self._biases))
        self._few_rows = 0 if is_one_hot else min(_FEW_ROWS, _FEW_PRODUCTS // self._n_weights)
        recalls = sum(sizes[1:]) >= max(_WIDE, sizes[0]) and not is_one_hot
        columns = self._width + len(parameters[-1])  # An input, and then its values.
        self._known = np.empty((_MOST_KNOWN // columns if recalls else 0, columns), np.float32)
        self._known_for: list[Any] = []

    def size(self, batch_size: int) -> int:
        """How many outputs and weights an update has, apart from those that are looked up."""
        return self._n_weights + batch_size * self._n_units

    def inputs_for(self, observations: np.ndarray) -> np.ndarray:
        """A row of floats for each observation in a batch, or an index if they are discrete."""
        if not self._is_one_hot:
            inputs = observations.astype(np.float32, "C").reshape(-1, self._width)
            return inputs if self._divisor == 1 else inputs / self._divisor
        indices = observations.astype(np.int64).ravel()
        if not all(0 <= index < self._width for index in indices.tolist()):
            raise ValueError(f"observations must lie from 0 to {self._width - 1}, got {indices}")
        return indices

    def values(self, inputs: np.ndarray) -> np.ndarray:
        """The value of each action at each input."""
        if 0 < len(inputs) <= self._few_rows:
            return dqn_layers.forward(inputs, self._weights, self._biases)
        return self._forward(inputs)[-1]

    def _forward(self, inputs: np.ndarray) -> list[np.ndarray]:
        """The inputs, and then each layer's outputs."""
        seen = [inputs]
        for weight, bias in zip(self._weights, self._biases, strict=True):
            inputs = _product(inputs, weight.T) if inputs.ndim == 2 else weight.T[inputs]
            dqn_layers.add_bias(inputs, bias, len(seen) < len(self._weights))
            seen.append(inputs)
        return seen

    def recall(self, inputs: np.ndarray, rows: np.ndarray | None) -> np.ndarray:
        """The same as `values`. A wide network remembers them by their `rows` in the buffer.

        A value is used again only for the very same input and weights.
        """
        if rows is None or not len(self._known):
            return self.values(inputs)
        if self._known_for != self._parameters:
            self._known_for = [*map(bytearray, self._parameters)]  # These compare by `memcmp`.
            self._known.fill(np.nan)
        slots = rows % len(self._known)
        known = self._known.take(slots, 0)
        new = (known[:, : self._width] != inputs).any(1).nonzero()[0]
        known[new, : self._width], known[new, self._width :] = inputs[new], self.values(inputs[new])
        self._known[slots[new]] = known[new]
        return known[:, self._width :].copy()

    def backward(self, inputs: np.ndarray, outcomes: tuple[Any, ...], out: list[Any]) -> float:
        """Return the mean Huber loss, and write its gradient for each parameter into `out`."""
        *seen, top = self._forward(inputs)
        loss, errors, last = dqn_layers.huber_loss(top, outcomes, out[-1]), top, len(seen) - 1
        for layer in range(last, 0, -1):
            passed = self._regrouped(top, errors, seen, out[-4]) if layer == last - 1 else None
            if passed is None:
                _product(errors.T, seen[layer], out[2 * layer])
                passed = _product(errors, self._weights[layer])
            dqn_layers.pass_back(errors := passed, seen[layer], out[2 * layer - 1])
        if self._is_one_hot:
            out[0].fill(0)
            np.add.at(out[0].T, inputs, errors)
        else:
            _product(errors.T, inputs, out[0])
        return loss

    def _regrouped(self, top: Any, errors: Any, seen: list[Any], out: Any) -> np.ndarray | None:
        """The last hidden layer's backward products on fewer columns, or None if few are saved.

        Most units are off for the whole batch, or on for all of it. Their errors are
        `top @ steady`, so the few columns of `top` stand for them all. Only the rounding differs.
        """
        (inputs, outputs), (weight, last) = seen[-2:], self._weights[-2:]
        if weight.size < _WIDE or len(top) < _MANY_ROWS:
            return None
        active = (outputs > 0).sum(0, np.int32)
        switching = (active % len(top)).nonzero()[0]
        if len(last) + len(switching) > _MOST_SWITCHING * len(weight):
            return None
        steady = last * (active == len(top))
        errors = np.concatenate([top, errors.take(switching, 1)], 1)
        sums = _product(errors.T, inputs)
        _product(steady.T, sums[: len(last)], out)
        out[switching] = sums[len(last) :]
        return _product(errors, np.concatenate([_product(steady, weight), weight[switching]]))
