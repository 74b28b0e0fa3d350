"""Observations and infos as plain values: copies, equality, numbers, digests and sizes."""

import copy
import enum
import math
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

SCALARS = frozenset({type(None), bool, int, float, complex, str, bytes, range, slice})
_CONSTANTS = SCALARS | {np.dtype(code).type for code in "?bhilqBHILQefd"}
_FLAT = _CONSTANTS | {np.ndarray}
_LONGEST_RECORD = 16
_MAX_NUMBERS = 4096


def copied(value: Any) -> Any:
    """A deep copy, with short cuts for what most observations and infos are."""
    kind = type(value)
    if kind in _CONSTANTS:
        return value
    if kind is np.ndarray and not value.dtype.hasobject:
        return value.copy(order="K")
    if kind is dict and _FLAT.issuperset(map(type, value.values())):
        return {key: copied(each) for key, each in value.items()}
    return copy.deepcopy(value)


def is_record(value: Any) -> bool:
    """Whether it is a short tuple of scalars, such as a position. That is one value, like them."""
    is_short = type(value) is tuple and len(value) <= _LONGEST_RECORD
    return is_short and _CONSTANTS.issuperset(map(type, value))


def copied_or(value: Any, fallback: Any) -> Any:
    """A deep copy, or `fallback` if the value holds a handle that has no copy."""
    try:
        return copied(value)
    except TypeError:
        return fallback


def _same_numbers(first: Any, second: Any) -> bool:
    left, right = np.asarray(first), np.asarray(second)
    return np.array_equal(left, right, equal_nan=left.dtype.kind == right.dtype.kind == "f")


def same_values(
    first: Any,
    second: Any,
    same_leaf: Callable[[Any, Any], bool] = _same_numbers,
    may_lack_keys: bool = False,
) -> bool:
    """Whether two observations, actions or options agree, by default whatever their number types.

    With `may_lack_keys`, a dict in the first need not have all the keys of that in the second.
    """
    if isinstance(first, Mapping) or isinstance(second, Mapping):
        if not (isinstance(first, Mapping) and isinstance(second, Mapping)):
            return False
        fits = first.keys() <= second.keys() if may_lack_keys else first.keys() == second.keys()
        pairs: Any = ((first[key], second[key]) for key in first)
    elif isinstance(first, (tuple, list)) or isinstance(second, (tuple, list)):  # Maybe ragged.
        if not (np.iterable(first) and np.iterable(second)):
            return False
        fits, pairs = len([*first]) == len([*second]), zip(first, second, strict=False)
    else:
        try:
            return bool(same_leaf(first, second))
        except (TypeError, ValueError):
            return False
    return fits and all(same_values(one, other, same_leaf, may_lack_keys) for one, other in pairs)


def same_options(first: Mapping[str, Any] | None, second: Mapping[str, Any] | None) -> bool:
    """Whether two resets have the same options. None is the same as an empty dict."""
    return same_values(first or {}, second or {})


def is_one_number(reward: Any) -> bool:
    """Whether a reward is a number, or an array that holds just one."""
    if isinstance(reward, (int, float)):
        return True
    return hasattr(reward, "__float__") and math.prod(getattr(reward, "shape", ())) == 1


def reward_number(reward: Any) -> float:
    """A reward as a float, also where it comes in an array or a tensor of one entry."""
    if isinstance(reward, (int, float)):
        return float(reward)
    if not is_one_number(reward):
        raise ValueError(
            f"the env's reward must be one number, got {reward!r:.80}. Combine its parts in a "
            "wrapper further in, such as TransformReward or MO-Gymnasium's LinearReward"
        )
    return float(reward.item() if hasattr(reward, "item") else reward)


def numbers_in(observation: Any) -> np.ndarray:
    """An observation's numbers in a row, thinned out if they are many. Text is left out."""
    if isinstance(observation, (dict, tuple, list)):
        parts = observation.values() if isinstance(observation, dict) else observation
        numbers = np.concatenate([np.empty(0), *map(numbers_in, parts)])
    else:
        array = np.ravel(observation)
        numbers = array if array.dtype.kind in "biuf" else np.empty(0)
    return numbers[:: 1 + len(numbers) // _MAX_NUMBERS].astype(float)


def hash_of(observation: Any) -> int:
    """Of the whole observation, text included. It holds for this process only."""
    if isinstance(observation, (dict, tuple, list)):
        parts = observation.items() if isinstance(observation, dict) else observation
        return hash(tuple(map(hash_of, parts)))
    array = np.asarray(observation)
    return hash(repr(array.tolist()) if array.dtype == object else array.tobytes())


def bytes_in(value: Any) -> int:
    """Roughly the memory that a deep copy takes."""
    size, seen, queue = 0, set(), [value]
    for item in queue:
        if id(item) in seen or isinstance(item, (type, enum.Enum)) or callable(item):
            continue
        seen.add(id(item))
        size += max(sys.getsizeof(item), _pixel_bytes(item))
        if isinstance(item, dict):
            queue += item.values()
        elif isinstance(item, (list, tuple, set, frozenset)) or type(item).__name__ == "deque":
            queue += item
        elif isinstance(item, np.ndarray):
            queue += item.ravel().tolist() if item.dtype == object else ()
        elif type(item).__dictoffset__ and not isinstance(item, type(sys)):
            queue += vars(item).values()
    return size


def _pixel_bytes(item: Any) -> int:
    """Views, tensors and the pictures of PIL and pygame keep their data out of `getsizeof`."""
    kind = type(item)
    if hasattr(kind, "nbytes"):
        return int(item.nbytes)
    if hasattr(kind, "getbands"):
        return int(4 * item.width * item.height)
    return int(item.get_pitch() * item.get_height()) if hasattr(kind, "get_pitch") else 0
