"""What Click lacks: options that take a list, literal values, and errors without tracebacks."""

import ast
import os
import sys
from typing import Any

import click
import gymnasium as gym

_LIST_OPTIONS = ("--env-kwargs", "--protocols", "--hyperparams")
_WORDS = {"true": True, "false": False}


class ListCommand(click.Command):
    """Reads `--protocols a b` as `--protocols a --protocols b`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        spread: list[str] = []
        option = None
        for argument in args:
            if argument.startswith("-"):
                name = argument.partition("=")[0]
                option = name if name in _LIST_OPTIONS else None
            elif option and spread[-1] != option:
                spread.append(option)
            spread.append(argument)
        return super().parse_args(ctx, spread)


class FriendlyGroup(click.Group):
    command_class = ListCommand

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except KeyboardInterrupt:
            click.echo("\nInterrupted. Finished work is kept: the same command resumes.", err=True)
            sys.exit(130)
        except (ValueError, RuntimeError, OSError, ImportError, gym.error.Error) as error:
            if os.environ.get("GYM_RESETTING_TRACEBACK"):
                raise
            resumes = ". The same command resumes." if getattr(error, "errno", 0) == 28 else ""
            raise click.ClickException(f"{error}{resumes}") from error


class Count(click.ParamType):
    """A whole number, which may be written as 2e6 or 150_000."""

    name = "n"

    def convert(self, value: Any, param: Any, ctx: Any) -> int:
        try:
            if float(value).is_integer():
                return int(float(value))
        except ValueError:
            pass
        self.fail(f"{value!r} is not a whole number", param, ctx)


def literal(text: str) -> Any:
    """A Python literal, or else the text itself. "false" is taken as False: as text it is true."""
    try:
        return ast.literal_eval(text.strip())
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return _WORDS.get(text.strip().lower(), text)


def assignments(
    ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]
) -> dict[str, Any]:
    values = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not (equals and name.strip().isidentifier()):
            raise click.BadParameter(f"{text!r} must be NAME=VALUE, as in size=60 or 'start=(3,4)'")
        if name.strip() in values:
            raise click.BadParameter(f"{name} is given twice")
        values[name.strip()] = literal(value)
    return values
