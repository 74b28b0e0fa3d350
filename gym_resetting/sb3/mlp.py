"""The forward and backward passes of SB3's Q-network, on NumPy arrays and without autograd."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from gym_resetting.learners import dqn_layers

_LARGEST_SERIAL_PRODUCT = 2**18  # In multiplications. Beyond it, OpenBLAS starts its own threads.
_FEW_ROWS = 4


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

    def inputs_for(self, observations: np.ndarray) -> np.ndarray:
        """A row of floats for each observation in a batch, or an index if they are discrete."""
        width = self.parameters[0].shape[1]
        if not self._is_one_hot:
            inputs = np.ascontiguousarray(observations, np.float32).reshape(-1, width)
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

    def backward(
        self, inputs: np.ndarray, actions: np.ndarray, targets: np.ndarray, out: list[np.ndarray]
    ) -> float:
        """Return the mean Huber loss, and write its gradient for each parameter into `out`."""
        *seen, errors = self.forward(inputs)
        loss = dqn_layers.huber_loss(errors, actions, targets, out[-1])
        for layer in range(len(seen) - 1, 0, -1):
            _product(errors.T, seen[layer], out[2 * layer])
            errors = _product(errors, self.parameters[2 * layer])
            dqn_layers.pass_back(errors, seen[layer], out[2 * layer - 1])
        if self._is_one_hot:
            out[0].fill(0)
            np.add.at(out[0].T, inputs, errors)
        else:
            _product(errors.T, inputs, out[0])
        return loss
