"""The points of a grid of settings: which there are, their arguments, names and folders."""

import itertools
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gym_resetting._identity import describe, digest

Point = dict[str, Any]  # A value for each varied setting.
_MAX_POINTS = 1000


def points_of(vary: Mapping[str, Any]) -> list[Point]:
    """Every combination of the values. The last setting changes fastest."""
    if not (isinstance(vary, Mapping) and vary and all(isinstance(name, str) for name in vary)):
        raise ValueError(f"vary must be like {{'epsilon': [0.6, 1.0]}}, got {vary!r:.80}")
    lists = [_values(name, values) for name, values in vary.items()]
    if math.prod(map(len, lists)) > _MAX_POINTS:
        raise ValueError(f"vary gives more than {_MAX_POINTS:,} combinations; list fewer values")
    return [dict(zip(vary, values, strict=True)) for values in itertools.product(*lists)]


def _values(name: str, given: Any) -> list[Any]:
    if name in ("env", "protocols", "rate", "seeds"):
        raise ValueError(f"{name} cannot be varied: all points share the env, protocols and seeds")
    is_list = np.iterable(given) and not isinstance(given, (str, bytes, Mapping))
    if not (values := list(itertools.islice(given, _MAX_POINTS + 1)) if is_list else []):
        raise ValueError(f"to vary {name}, give a list of one or more values; got {given!r:.80}")
    if len({repr(described({name: value})) for value in values}) < len(values):
        raise ValueError(f"two values of {name} print alike in {values!r:.80}; give each once")
    return [value.item() if isinstance(value, np.generic) else value for value in values]


def arguments_at(point: Point, fixed: Mapping[str, Any]) -> dict[str, Any]:
    """The fixed arguments of `sweep` with the point's. `a.b` is the entry `b` of the dict `a`."""
    arguments = dict(fixed)
    for name, value in sorted(point.items()):
        place, (outer, _, key) = arguments, name.rpartition(".")
        if outer:
            place = arguments[outer] = dict(arguments.get(outer) or {})
        if place.get(key) is not None:
            raise ValueError(f"{name} is both varied and fixed at {place[key]!r:.80}; remove one")
        place[key] = value
    return arguments


def described(point: Point) -> Point:
    """The point as JSON. A sparse matrix prints only its size, so it is known by its edges."""
    edges = {k: np.array(v.nonzero(), np.int64) for k, v in point.items() if hasattr(v, "tocsr")}
    return describe(point | {name: f"#{digest(each.tobytes())}" for name, each in edges.items()})


def text_of(value: Any, longest: int = 24) -> str:
    """A described value on one line, cut short if need be, but still distinct."""
    text = repr(value)
    return text if len(text) <= longest else f"{text[:9]}...#{digest(text)}"


def cells(point: Point) -> Point:
    """For a summary. A list becomes text, so that rows can be grouped by it."""
    return point | {k: text_of(v, 1000) for k, v in point.items() if isinstance(v, (list, dict))}


def name_of(point: Point) -> str:
    return ", ".join(f"{name}={text_of(value)}" for name, value in point.items())


def folder_of(point: Point) -> Path:
    """Where a described point lies in its grid's folder. The digest makes it unique on any disk."""
    words = "_".join(re.findall(r"(?a)[\w.=-]+", name_of(point)))
    return Path("points", f"{words[:60]}-{digest(repr(point))}")
