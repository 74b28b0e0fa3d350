"""Numbering the elements of a discrete space."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces


class SpaceIndex:
    """A bijection between a discrete space, or a tuple of them, and `range(size)`."""

    def __init__(self, name: str, space: spaces.Space) -> None:
        self._name, self._space = name, space
        self._axes = _axes(name, space)
        self.size = math.prod(count for _, count in self._axes)

    def index(self, element: Any) -> int:
        digits = [element] if type(element) is int else _digits(element)
        fits = len(digits) == len(self._axes)
        index = 0
        for digit, (start, count) in zip(digits, self._axes, strict=False):
            fits = fits and 0 <= digit - start < count and digit == int(digit)
            index = index * count + digit - start
        if not fits:
            raise ValueError(f"{self._name} {element!r} is not in {self._space}")
        return int(index)

    def element(self, index: int) -> Any:
        digits = []
        for start, count in reversed(self._axes):
            index, digit = divmod(index, count)
            digits.append(start + digit)
        return _assemble(self._space, digits)


def _axes(name: str, space: spaces.Space) -> list[tuple[int, int]]:
    if isinstance(space, spaces.Discrete):
        return [(int(space.start), int(space.n))]
    if isinstance(space, spaces.MultiDiscrete):
        return list(zip(space.start.ravel().tolist(), space.nvec.ravel().tolist(), strict=True))
    if isinstance(space, spaces.MultiBinary):
        return [(0, 2)] * math.prod(space.shape)
    if isinstance(space, spaces.Tuple):
        return [axis for part in space.spaces for axis in _axes(name, part)]
    raise ValueError(
        f"tabular Q-learning needs a discrete {name} space (Discrete, MultiDiscrete, MultiBinary "
        f"or a Tuple of them), got {space}. Discretise the env, or use a deep learner: "
        "ResetAwareDQN, or --agent dqn in a sweep"
    )


def _digits(element: Any) -> list[Any]:
    if isinstance(element, (tuple, list)):
        return [digit for part in element for digit in _digits(part)]
    return np.ravel(element).tolist()


def _assemble(space: spaces.Space, stack: list[int]) -> Any:
    if isinstance(space, spaces.Discrete):
        return stack.pop()
    if isinstance(space, spaces.Tuple):
        return tuple(_assemble(part, stack) for part in space.spaces)
    shape = space.shape or ()
    return np.array([stack.pop() for _ in range(math.prod(shape))], space.dtype).reshape(shape)
