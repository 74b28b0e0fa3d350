"""How a protocol is written: its name, a colon and its numbers."""

import dataclasses
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from gym_resetting._identity import digest

_MAX_LABEL = 60


@dataclass(frozen=True)
class TextForm:
    """The default text form of a dataclass of numbers, such as `sharp:1000`."""

    name: ClassVar[str]

    @classmethod
    def from_text(cls, argument: str) -> Self:
        """Build from what follows the colon: by default, a number for each field."""
        fields = dataclasses.fields(cls)
        numbers = argument.split(",") if argument else []
        required = sum(field.default is dataclasses.MISSING for field in fields)
        if not required <= len(numbers) <= len(fields):
            form = cls.name + (":" if fields else "") + ",".join(f.name.upper() for f in fields)
            given = f"{cls.name}:{argument}".rstrip(":")
            raise ValueError(f"protocol {given!r} must be written as {form}")
        return cls(*(parse_number(f.name, text) for f, text in zip(fields, numbers, strict=False)))

    def __str__(self) -> str:
        argument = ",".join(map(format_number, dataclasses.astuple(self)))
        return f"{self.name}:{argument}" if argument else self.name

    @property
    def label(self) -> str:
        """The text form, cut short (but still unique) if it is too long for a table."""
        text = str(self)
        return text if len(text) <= _MAX_LABEL else f"{text[:24]}...#{digest(text)}"


def parse_number(name: str, text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        raise ValueError(f"{name} must be a number, as in 0.001 or 1e3; got {text!r}") from None
    return int(number) if number.is_integer() else number


def format_number(number: float) -> str:
    if 0 < abs(number) < 1e-9:
        return repr(float(number))
    return np.format_float_positional(float(number), trim="-")


def split_pair(text: str, form: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"protocol entry {text!r} must be written as {form}")
    return key, value
