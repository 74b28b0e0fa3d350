"""The base of the settings of searches and curricula, and making a run's own copy of one."""

import copy
import dataclasses
from typing import Any, Self, TypeVar

from gym_resetting import _checks

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """A count is at least 1, and any other number at least 0."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.type in (int, "int"):
                object.__setattr__(self, field.name, _checks.integer(field.name, value))
            elif field.type in (float, "float"):
                object.__setattr__(self, field.name, _checks.real(field.name, value, 0))

    @classmethod
    def checked(cls, settings: Any) -> Self:
        """The settings that a user gave, or the defaults for None."""
        if not (settings is None or isinstance(settings, cls)):
            raise ValueError(f"settings must be a {cls.__name__} or None, got {settings!r:.80}")
        return settings or cls()


def own_copy(name: str, given: Any, kind: type[T]) -> T:
    """A deep copy of an instance, or what a class or a function returns."""
    wrong = f"{name} must be a {kind.__name__}, or a function that returns one; got {given!r:.80}"
    try:
        made = given() if callable(given) and not isinstance(given, kind) else copy.deepcopy(given)
    except TypeError as error:  # It needs arguments, lacks a method, or has no copy.
        raise ValueError(f"{wrong}: {error}") from error
    if not isinstance(made, kind):
        raise ValueError(wrong)
    return made
