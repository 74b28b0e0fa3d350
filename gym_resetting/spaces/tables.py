"""Reading a toy-text table `P`, which may list only the legal actions of each state."""

from collections.abc import Mapping
from typing import Any

from gymnasium import spaces

Outcomes = list[tuple[float, int, float, bool]]  # Probability, successor, reward, terminated.


def numbers_of(space: Any) -> range:
    """The elements of a `Discrete` space."""
    return range(space.start, space.start + space.n)


def has_table(base: Any) -> bool:
    """Whether a bare env has such a table. An attribute `P` may well be something else."""
    kinds = base.observation_space, base.action_space
    if not (all(isinstance(each, spaces.Discrete) for each in kinds) and hasattr(base, "P")):
        return False
    table, states = base.P, numbers_of(base.observation_space)
    try:
        first_row = next(filter(None, (listed_outcomes(table, state) for state in states)))
        fits = all(len(outcome) == 4 for each in first_row.values() for outcome in each)
        if isinstance(table, Mapping):
            return fits and all(int(key) in states for key in table)
        return fits and states.start == 0
    except (StopIteration, TypeError, ValueError):
        return False


def listed_outcomes(table: Any, state: int, first_action: int = 0) -> dict[int, Outcomes]:
    """The outcomes of each action that the table lists for a state. Rows may be dicts or lists."""
    try:
        row = table[state]
    except LookupError:
        return {}
    pairs = (
        row.items()
        if isinstance(row, Mapping)
        else enumerate(() if row is None else row, first_action)
    )
    return {action: list(each) for action, each in pairs if each is not None and len(each)}
