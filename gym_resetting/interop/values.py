"""Observations and infos as plain values: copies, equality and numbers."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

SCALARS = frozenset({type(None), bool, int, float, complex, str, bytes, range, slice})
CONSTANTS = SCALARS | {np.dtype(code).type for code in "?bhilqBHILQefd"}
_FLAT = CONSTANTS | {np.ndarray}
_MAX_NUMBERS = 4096


def copied(value: Any) -> Any:
    """A deep copy, with short cuts for what most observations and infos are."""
    kind = type(value)
    if kind in CONSTANTS:
        return value
    if kind is np.ndarray and not value.dtype.hasobject:
        return value.copy(order="K")
    if kind is dict and _FLAT.issuperset(map(type, value.values())):
        return {key: copied(each) for key, each in value.items()}
    return copy.deepcopy(value)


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


def is_one_number(reward: Any) -> bool:
    """Whether a reward is a number, or an array that holds just one."""
    if isinstance(reward, (int, float)):
        return True
    return hasattr(reward, "__float__") and math.prod(getattr(reward, "shape", ())) == 1


def reward_number(reward: Any) -> float:
    """A reward as a float, also where it comes in an array or a tensor of one entry."""
    if type(reward) is float:  # The usual case, on every step of a loop.
        return reward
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
