"""What Click lacks: options that take a list, literal values, and errors without tracebacks."""

import ast
import contextlib
import dataclasses
import decimal
import os
import re
import signal
import sys
import traceback
import warnings
from pathlib import Path
from typing import Any

import click
import gymnasium as gym

from gym_resetting._interrupts import Interrupt, interrupting_on
from gym_resetting.interop.workers import is_users_module
from gym_resetting.protocols.base import REGISTRY

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGXCPU")  # Windows lacks some.


def signals_as_interrupts(ignored: bool = False) -> contextlib.AbstractContextManager[list[int]]:
    """In the block these signals raise `KeyboardInterrupt`, or with `ignored` do nothing.

    Code in the block that catches the interrupt must call `acknowledge`, or it is raised again.
    """
    numbers = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
    deaf = signal.SIG_IGN, None  # As under `nohup`.
    return interrupting_on([n for n in numbers if signal.getsignal(n) not in deaf], ignored)


def acknowledge(interrupt: KeyboardInterrupt) -> int:
    """Mark an interrupt as obeyed, and return the exit code that a shell gives for its signal."""
    if not isinstance(interrupt, Interrupt):
        return 128 + signal.SIGINT
    interrupt.is_acknowledged = True
    return 128 + interrupt.number


_LIST_OPTIONS = ("--env-kwargs", "--protocols", "--hyperparams")
_WORDS = {"true": True, "false": False}


class ListCommand(click.Command):
    """Reads `--protocols a b` as `--protocols a --protocols b`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        lists = [name for name in _LIST_OPTIONS if any(name in p.opts for p in self.params)]
        valued = {o for p in self.params if not getattr(p, "is_flag", True) for o in p.opts}
        spread: list[str] = []
        option, has_env = None, False
        for argument in args:
            if argument.startswith("-") and not (spread and spread[-1] in valued):
                name = argument.partition("=")[0]
                option = name if name in lists else None
            elif spread and spread[-1] in valued:
                pass  # An option's first value.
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
    return _begins_protocol(argument.strip(", "))


def _begins_protocol(text: str) -> bool:
    name = re.split("[:@,]", text)[0].strip().lower()
    return name in REGISTRY or not name or re.fullmatch(r"[\d.]+(e-?\d+)?", name) is not None


def split_protocols(texts: tuple[str, ...]) -> list[str]:
    """Commas separate protocols too, except those that a protocol's own text form holds."""
    found: list[str] = []
    for text in texts:
        pieces = [piece.strip() for piece in text.split(",") if piece.strip()]
        number = re.fullmatch(r"(\w+:)?(\d+(,\d{3})+|0,\d+)", text.strip())
        if number and not _takes_commas(text):
            raise click.UsageError(
                f"the comma in {text!r} is ambiguous: write numbers as 1000 or 0.001, and put "
                "spaces between protocols"
            )
        for index, piece in enumerate(pieces):
            named = re.split("[:@]", piece)[0].strip().lower() in REGISTRY
            if index and not named and _takes_commas(found[-1]):
                found[-1] += f",{piece}"
            else:
                found.append(piece)
    return found


def _takes_commas(text: str) -> bool:
    name = text.partition(":")[0].strip().lower()
    several = name in REGISTRY and len(dataclasses.fields(REGISTRY[name])) > 1
    return "@" in text or several or name in ("schedule", "state")


class _SearchFailed(click.ClickException):
    exit_code = 2  # For `search`, 1 means that there is no route.


class FriendlyGroup(click.Group):
    command_class = ListCommand

    def invoke(self, ctx: click.Context) -> Any:
        before, warnings.formatwarning = warnings.formatwarning, _plain_warning
        try:
            with signals_as_interrupts():
                return super().invoke(ctx)
        except (click.exceptions.Exit, click.ClickException, click.Abort, BrokenPipeError):
            raise
        except KeyboardInterrupt as interrupt:
            click.echo("\nInterrupted. Finished work is kept: the same command resumes.", err=True)
            sys.exit(acknowledge(interrupt))
        except Exception as error:
            if os.environ.get("GYM_RESETTING_TRACEBACK"):
                raise
            resumes = ". The same command resumes." if getattr(error, "errno", 0) == 28 else ""
            kind = _SearchFailed if ctx.invoked_subcommand == "search" else click.ClickException
            raise kind(f"{_explained(error)}{resumes}") from error
        finally:
            warnings.formatwarning = before


def _plain_warning(message: Warning | str, *_: Any, **__: Any) -> str:
    return f"Warning: {message}\n"


def _explained(error: Exception) -> str:
    """Our own errors explain themselves. For another, say where in the user's code it arose."""
    frames = list(traceback.walk_tb(error.__traceback__))
    users = [(f, line) for f, line in frames[1:] if is_users_module(f.f_globals.get("__name__"))]
    expected = isinstance(error, (ValueError, RuntimeError, OSError, ImportError, gym.error.Error))
    if expected and not users:
        return str(error)
    frame, line = (users or frames)[-1]
    return (
        f"{type(error).__name__}: {error} ({frame.f_code.co_filename}, line {line}). Set "
        "GYM_RESETTING_TRACEBACK=1 for the traceback"
    )


class UsersPath(click.Path):
    """A path in which `~` is expanded, since a shell does not do that in `--out=~/file`."""

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        return super().convert(Path(value).expanduser(), param, ctx)


class Count(click.ParamType):
    """A whole number, which may be written as 2e6, 150_000, 150,000 or 150k."""

    name = "n"

    def convert(self, value: Any, param: Any, ctx: Any) -> int:
        text = str(value).strip().lower()
        text = text.replace(",", "") if re.fullmatch(r"\d{1,3}(,\d{3})+", text) else text
        scale = {"k": 10**3, "m": 10**6}.get(text[-1:], 1)
        with contextlib.suppress(ArithmeticError, ValueError):
            number = decimal.Decimal(text[:-1] if scale > 1 else text) * scale
            if abs(number) < 1e30 and number == int(number):
                return int(number)
        self.fail(f"{value!r} is not a whole number, such as 500, 2e6 or 100k", param, ctx)


def literal(text: str) -> Any:
    """A Python literal, or else the text itself. "false" is taken as False: as text it is true."""
    try:
        return ast.literal_eval(text.strip())
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return _WORDS.get(text.strip().lower(), text)


def _separate(text: str) -> list[str]:
    """Split `a=1,b=2` and `a=1 b=2`, but not inside brackets or quotes."""
    pieces, depth, quote = [""], 0, ""
    for at, mark in enumerate(text):
        if (
            not (depth or quote)
            and mark in ",; "
            and re.match(r"[,; ]+([A-Za-z_]\w*\s*=|$)", text[at:])
        ):
            pieces.append("")
            continue
        if mark in "'\"" and quote in ("", mark):
            quote = "" if quote else mark
        depth += 0 if quote else (mark in "([{") - (mark in ")]}")
        pieces[-1] += mark
    return [piece for piece in pieces if piece]


def assignments(
    ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]
) -> dict[str, Any]:
    values = {}
    for text in (piece for given in texts for piece in _separate(given)):
        name, equals, value = text.partition("=")
        if not (equals and name.strip().isidentifier()):
            raise click.BadParameter(f"{text!r} must be NAME=VALUE, as in size=60 or 'start=(3,4)'")
        if name.strip() in values:
            raise click.BadParameter(f"{name} is given twice")
        values[name.strip()] = literal(value)
    return values
