"""Reading a map that is typed as text."""

import re
from typing import Any

import numpy as np

from gym_resetting.envs.grid import FREE, GOAL, START, TRAP, WALL

_KINDS = {"S": START, "G": GOAL, "#": WALL, "X": TRAP, ".": FREE, "F": FREE, "H": TRAP}
_UNKNOWN_SIGN = re.compile(f"[^{''.join(_KINDS)}]", re.IGNORECASE | re.ASCII)


def read_layout(layout: Any) -> np.ndarray:
    """The kind of each cell of a map, which is one text or a list of rows."""
    text = layout if isinstance(layout, str) else _joined(layout)
    rows = [row.strip() for row in text.replace("\ufeff", "").strip().splitlines()] or [""]
    for number, row in enumerate(rows):
        if sign := _UNKNOWN_SIGN.search(row):
            raise ValueError(
                f"layout has the unknown sign {sign[0]!r} in row {number}, column {sign.start()} "
                "(counted from 0); the signs are S start, G goal, # wall, X trap and . free"
            )
        if len(row) != len(rows[0]):
            raise ValueError(
                f"row {number} of layout (counted from 0) has {len(row)} columns, but row 0 has "
                f"{len(rows[0])}; make all rows equally long"
            )
    signs = "".join(rows).upper()
    for needed, meaning in (("S", "start"), ("G", "goal")):
        if needed not in signs:
            raise ValueError(f"layout has no {meaning}; mark at least one cell with {needed}")
    kinds = signs.translate(str.maketrans(_KINDS)).encode()
    return np.frombuffer(kinds, np.uint8).reshape(len(rows), -1)


def _joined(rows: Any) -> str:
    """A row may also be a list of signs, or bytes as in FrozenLake's `desc`."""
    try:
        rows = rows.astype(str) if isinstance(rows, np.ndarray) else rows
        return "\n".join("".join(row).strip() for row in rows)
    except TypeError:
        raise ValueError(
            f"layout must be a map, as one text or a list of rows, got {rows!r:.80}; for a file, "
            "pass Path(name).read_text()"
        ) from None
