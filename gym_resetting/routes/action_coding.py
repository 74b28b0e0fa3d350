"""Actions and options as JSON, with the numbers of their arrays apart in one run of bytes."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import GraphInstance

MOST_VALUES = 2_000_000
_KINDS = "biufcSU"  # Of NumPy: never objects, which would need pickle.
# One match for each value that a JSON parser would build. What the encoder writes around a value
# is part of its match, so that a file within the limits is counted as the encoder counted it.
_JSON_VALUE = re.compile(
    r"""(?:"actions":)? (\["(?:array|scalar|rows)","[^"\\]{0,16}",\[(?:\d+,?){0,8}+\],\d+\])
    | (?:"actions":)? \["(?:tuple|list|dict|graph)" | \{"seed":\d+,"options":
    | "(?:[^"\\]++|\\.)*+"?+ | [\[{] | [^\s,:\[\]{}"]++""",
    re.VERBOSE | re.DOTALL,
)


class TooLarge(Exception):
    """A routes file is past one of its limits. The message says which."""


def check_size_of(text: str) -> None:
    """Refuse a text with too many values before it is parsed, since each takes far more memory."""
    # Each route, and each pair in a dict, adds one object or list to the two values that it holds.
    room, arrays = 1.5 * MOST_VALUES + 10, 0
    for count, value in enumerate(_JSON_VALUE.finditer(text) if len(text) > room else ()):
        arrays += bool(value.lastindex)
        if count > room or arrays > MOST_VALUES:
            raise _too_many_values()


def _too_many_values() -> TooLarge:
    return TooLarge(f"more than {MOST_VALUES:,} actions and parts of actions")


class _Counting:
    """Counts values, and refuses too many."""

    def __init__(self) -> None:
        self._values = 0

    def _count(self, values: int) -> None:
        self._values += values
        if self._values > MOST_VALUES:
            raise _too_many_values()


class Encoder(_Counting):
    """Turns values into JSON. A plain one stands for itself, and any other is `[kind, ...]`."""

    def __init__(self) -> None:
        super().__init__()
        self.data = bytearray()

    def encode(self, value: Any) -> Any:
        """The JSON form of a value. The bytes of its arrays are added to `data`."""
        self._count(1)
        if isinstance(value, (np.ndarray, np.generic)):
            return ["array" if isinstance(value, np.ndarray) else "scalar", *self._stored(value)]
        if value is None or isinstance(value, (bool, int, float, str)):
            return value
        if isinstance(value, Mapping):
            return ["dict", *([self.encode(key), self.encode(value[key])] for key in value)]
        if isinstance(value, GraphInstance):
            return ["graph", *map(self.encode, value)]
        if isinstance(value, (tuple, list)):
            if isinstance(value, tuple) and _are_rows(value):
                self._count(len(value))
                return ["rows", *self._stored(np.stack(value))]
            return ["tuple" if isinstance(value, tuple) else "list", *map(self.encode, value)]
        raise ValueError(f"a {type(value).__name__}")

    def _stored(self, array: Any) -> list[Any]:
        if array.dtype.kind not in _KINDS:
            raise ValueError(f"an array of {array.dtype}")
        offset = len(self.data)
        self.data += array.tobytes()
        return [array.dtype.str, list(array.shape), offset]


class Decoder(_Counting):
    """Undoes `Encoder`, and refuses what that could not have written."""

    def __init__(self, data: np.ndarray) -> None:
        super().__init__()
        self._data, self._read = data, 0

    def decode(self, code: Any) -> Any:
        """The value of a JSON form."""
        self._count(1)
        if isinstance(code, dict):
            raise ValueError("no value is written as an object")
        if not isinstance(code, list):
            return code
        kind, *parts = code
        if kind in ("array", "scalar", "rows"):
            array = self._array(*parts)
            self._count(len(array) if kind == "rows" else 0)
            return tuple(array) if kind == "rows" else array if kind == "array" else array[()]
        if kind == "dict":
            return {self.decode(key): self.decode(value) for key, value in parts}
        values = [self.decode(part) for part in parts]
        if kind == "graph":
            return GraphInstance(*values)
        return {"tuple": tuple, "list": list}[kind](values)

    def _array(self, type_code: str, shape: list[int], offset: int) -> np.ndarray:
        """The next array in the data."""
        dtype = np.dtype(type_code)
        # Arrays follow one another, so a small file cannot hold the same bytes many times over.
        if dtype.kind not in _KINDS or offset != self._read or min(shape, default=0) < 0:
            raise ValueError("an array is out of place")
        if not dtype.itemsize:  # An empty text.
            self._count(math.prod(shape))
            return np.zeros(shape, dtype)
        self._read += math.prod(shape) * dtype.itemsize
        return self._data[offset : self._read].view(dtype).reshape(shape).copy()


def _are_rows(values: tuple[Any, ...]) -> bool:
    """Whether the rows of one array would give them back as they are."""
    first = values[0] if values else None
    return (isinstance(first, np.number) or (type(first) is np.ndarray and first.ndim > 0)) and all(
        type(each) is type(first) and (each.dtype, each.shape) == (first.dtype, first.shape)
        for each in values
    )
