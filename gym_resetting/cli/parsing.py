"""What Click lacks: options that take a list, and values as people type them."""

import ast
import contextlib
import dataclasses
import decimal
import re
from pathlib import Path
from typing import Any

import click

from gym_resetting.protocols.base import REGISTRY
from gym_resetting.protocols.parsing import protocol_names

_LIST_OPTIONS = ("--env-kwargs", "--protocols", "--hyperparams", "--vary")
_WORDS = {"true": True, "false": False}
# One of `a=1,b=2` or `a=1 b=2`. Only quotes and brackets can hide the start of the next.
_ASSIGNMENT = r"""(?s)[,; ]*((?:'[^']*'|"[^"]*"|\([^)]*\)|(?![,; ]+(?:[A-Za-z_]\w*\s*=|$)).)+)"""


class ListCommand(click.Command):
    """Reads `--protocols a b` as `--protocols a --protocols b`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        valued = {o for p in self.params if not getattr(p, "is_flag", True) for o in p.opts}
        spread: list[str] = []
        option, has_env = None, False
        for argument in args:
            if spread and spread[-1] in valued:
                pass  # An option's first value.
            elif argument.startswith("-"):
                option = name if (name := argument.partition("=")[0]) in _LIST_OPTIONS else None
            elif option and (has_env or _continues(option, argument)):
                spread.append(option)
            else:
                option, has_env = None, True
            spread.append(argument)
        return super().parse_args(ctx, spread)


def _continues(option: str, argument: str) -> bool:
    """Whether this is one more entry of a list, and not the ENV that follows it."""
    if option != "--protocols":
        return "=" in argument
    first = argument.strip(", ").partition(",")[0]
    return _is_named(first) or re.fullmatch(r"([\d.]+(e-?\d+)?(@.*)?)?", first, re.I) is not None


def _is_named(protocol: str) -> bool:
    return re.split("[:@]", protocol)[0].strip().lower() in protocol_names()


def split_protocols(texts: tuple[str, ...]) -> list[str]:
    """Commas separate protocols too, except those that a protocol's own text form holds."""
    found: list[str] = []
    for text in texts:
        if re.fullmatch(r"(\w+:)?(\d+(,\d{3})+|0,\d+)", text.strip()) and not _takes_commas(text):
            raise click.UsageError(
                f"the comma in {text!r} is ambiguous: write numbers as 1000 or 0.001, and put "
                "spaces between protocols"
            )
        for index, piece in enumerate(filter(None, map(str.strip, text.split(",")))):
            if index and not _is_named(piece) and _takes_commas(found[-1]):
                found[-1] += f",{piece}"
            else:
                found.append(piece)
    return found


def _takes_commas(text: str) -> bool:
    name = text.partition(":")[0].strip().lower()
    several = name in REGISTRY and len(dataclasses.fields(REGISTRY[name])) > 1
    return "@" in text or several or name in ("schedule", "state")


def count(value: Any) -> int:
    """A whole number, which may be written as 2e6, 150_000, 150,000 or 150k."""
    text = str(value).strip().lower()
    text = text.replace(",", "") if re.fullmatch(r"\d{1,3}(,\d{3})+", text) else text
    with contextlib.suppress(ArithmeticError, ValueError):
        number = decimal.Decimal(re.sub("m$", "e6", re.sub("k$", "e3", text)))
        if abs(number) < 1e30 and number == int(number):
            return int(number)
    raise click.BadParameter(f"{value!r} is not a whole number, such as 500, 2e6 or 100k")


def path(value: str | Path) -> Path:
    """A path in which `~` is expanded, since a shell does not do that in `--out=~/file`."""
    return Path(value).expanduser()


def literal(text: str) -> Any:
    """A Python literal, or else the text itself. "false" is taken as False: as text it is true."""
    try:
        # A map that begins with three dots and a wall would read as Python's `...` and a comment.
        return text if (value := ast.literal_eval(text.strip())) is ... else value
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return _WORDS.get(text.strip().lower(), text)


def assignments(ctx: click.Context, param: click.Parameter, texts: list[str]) -> dict[str, Any]:
    """Read the values of an option such as `--env-kwargs`."""
    values = {}
    for text in (piece for given in texts for piece in re.findall(_ASSIGNMENT, given)):
        name, equals, value = text.partition("=")
        if not (equals and name.strip().isidentifier()):
            raise click.BadParameter(f"{text!r} must be NAME=VALUE, as in size=60 or 'start=(3,4)'")
        if name.strip() in values:
            raise click.BadParameter(f"{name} is given twice")
        values[name.strip()] = literal(value)
    return values


def varied(ctx: click.Context, param: click.Parameter, texts: list[str]) -> dict[str, list[Any]]:
    """Read each NAME=A,B of `--vary`. A setting that has a flag is read as that flag reads it."""
    flags = {flag.lstrip("-"): each for each in ctx.command.params for flag in each.opts}
    vary: dict[str, list[Any]] = {}
    for name, _, listed in (text.partition("=") for text in texts):
        outer, dot, key = name.strip().partition(".")
        flag = flags.get(outer.replace("_", "-"))
        if (name := f"{flag.name if flag else outer}{dot}{key}") in vary or not listed.strip():
            raise click.BadParameter(f"give {name} once, with its values, as in epsilon=0.6,1")
        read = flag.type if flag and flag.type is not click.STRING else literal
        vary[name] = [*map(read, _split_values(listed))]
    return vary


def _split_values(text: str) -> list[str]:
    """At the commas that no quotes or brackets enclose."""
    values, depth = [""], 0
    for token in re.findall(r"""(?s)'[^']*'|"[^"]*"|.""", text):
        depth += (token in "([{") - (token in ")]}")
        values += [""] if token == "," and not depth else [values.pop() + token]
    return [value.strip() for value in values if value.strip()]
