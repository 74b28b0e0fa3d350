"""Reading a toy-text table `P`, which may list only the legal actions of each state."""

from collections.abc import Mapping
from typing import Any

Outcomes = list[tuple[float, int, float, bool]]  # Probability, successor, reward, terminated.


def listed_outcomes(table: Any, state: int, first_action: int = 0) -> dict[int, Outcomes]:
    """The outcomes of each action that the table lists for a state. Rows may be dicts or lists."""
    if isinstance(table, Mapping):
        row = table.get(state)
    else:
        row = table[state] if 0 <= state < len(table) else None
    if row is None:
        return {}
    pairs = row.items() if isinstance(row, Mapping) else enumerate(row, first_action)
    return {action: list(each) for action, each in pairs if each is not None and len(each)}
