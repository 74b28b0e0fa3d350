"""The forward and backward passes of SB3's Q-network, on NumPy arrays and without autograd."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from gym_resetting.learners import dqn_layers

_LARGEST_SERIAL_PRODUCT = 2**18  # In multiplications. Beyond it, OpenBLAS starts its own threads.
_FEW_ROWS = 4
_WIDE = 2**15  # From so many weights on, it pays to look for arithmetic that can be left out.
_MOST_KNOWN = 2**19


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
        space: The observations. A `Discrete` one picks a column of the first weight.
        divisor: What other observations are divided by.
    """

    def __init__(self, parameters: list[np.ndarray], space: spaces.Space, divisor: int) -> None:
        self.parameters, self._divisor = parameters, divisor
        self._layers = [*zip(parameters[::2], parameters[1::2], strict=True)]
        self._is_one_hot = isinstance(space, spaces.Discrete)
        later = sum(each.size for each in parameters[2:])
        self._is_wide = later >= max(_WIDE, parameters[0].size) and not self._is_one_hot
        self._known_for: list[Any] = []

    def inputs_for(self, observations: np.ndarray) -> np.ndarray:
        """A row of floats for each observation in a batch, or an index if they are discrete."""
        width = self.parameters[0].shape[1]
        if not self._is_one_hot:
            inputs = observations.astype(np.float32, "C").reshape(-1, width)
            return inputs if self._divisor == 1 else inputs / self._divisor
        indices = observations.astype(np.int64).ravel()
        if not all(0 <= index < width for index in indices.tolist()):
            raise ValueError(f"observations must lie from 0 to {width - 1}, got {indices}")
        return indices

    def forward(self, inputs: np.ndarray) -> list[np.ndarray]:
        """The inputs and each layer's outputs. The last are the actions' values."""
        seen = [inputs]
        for weight, bias in self._layers:
            relu = len(seen) < len(self._layers)
            if inputs.ndim == 2 and len(inputs) <= _FEW_ROWS:
                outputs = np.empty((len(inputs), len(bias)), np.float32)
                dqn_layers.apply_layer(inputs, weight, bias, relu, outputs)
            else:
                outputs = _product(inputs, weight.T) if inputs.ndim == 2 else weight.T[inputs]
                dqn_layers.add_bias(outputs, bias, relu)
            seen.append(inputs := outputs)
        return seen

    def recall(self, inputs: np.ndarray) -> np.ndarray:
        """The actions' values. A wide network remembers them until its weights change."""
        if not self._is_wide:
            return self.forward(inputs)[-1]
        if self._known_for != self.parameters:
            self._known_for = [*map(bytearray, self.parameters)]  # These compare by `memcmp`.
            size = _MOST_KNOWN // inputs.shape[1] | 1
            self._keys = np.zeros((size, inputs.shape[1]), np.uint32)
            self._values = np.zeros((size, len(self.parameters[-1])), np.float32)
            self._values[0] = self.forward(np.zeros_like(inputs[:1]))[-1]
        rows, (slots, new) = inputs.view(np.uint32), np.empty((2, len(inputs)), np.int64)
        new = new[: dqn_layers.look_up(rows, self._keys, slots, new)]
        values, slots = self._values.take(slots, 0), slots[new]
        values[new] = self._values[slots] = self.forward(inputs[new])[-1]
        self._keys[slots] = rows[new]
        return values

    def backward(self, inputs: np.ndarray, outcomes: tuple[Any, ...], out: list[Any]) -> float:
        """Return the mean Huber loss, and write its gradient for each parameter into `out`."""
        *seen, errors = self.forward(inputs)
        loss = dqn_layers.huber_loss(errors, outcomes, out[-1])
        for layer in range(len(seen) - 1, 0, -1):
            weight, gradient = self.parameters[2 * layer], out[2 * layer]
            if weight.size >= _WIDE and len(live := errors.any(0).nonzero()[0]) < 0.8 * len(weight):
                # Many units are off for the whole batch, and pass nothing back.
                errors, weight = errors.take(live, 1), weight.take(live, 0)
                gradient.fill(0)
                gradient[live] = _product(errors.T, seen[layer])
            else:
                _product(errors.T, seen[layer], gradient)
            errors = _product(errors, weight)
            dqn_layers.pass_back(errors, seen[layer], out[2 * layer - 1])
        if self._is_one_hot:
            out[0].fill(0)
            np.add.at(out[0].T, inputs, errors)
        else:
            _product(errors.T, inputs, out[0])
        return loss
