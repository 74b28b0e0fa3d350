"""How a command ends on an error or a signal: with one line and an exit code, and no traceback."""

import errno
import os
import sys
import traceback
import warnings
from typing import Any

import click
import gymnasium as gym

from gym_resetting._interrupts import acknowledge, signals_as_interrupts
from gym_resetting.cli.parsing import ListCommand
from gym_resetting.interop.workers import is_users_module

_EXPECTED = (ValueError, RuntimeError, OSError, ImportError, gym.error.Error)


class FriendlyGroup(click.Group):
    """Shows each warning, error or interrupt of its commands as one line."""

    command_class = ListCommand

    def invoke(self, ctx: click.Context) -> Any:
        before = warnings.formatwarning
        warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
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
            resumes = ". The same command resumes." * (getattr(error, "errno", 0) == errno.ENOSPC)
            click.echo(f"Error: {_explained(error)}{resumes}", err=True)
            sys.exit(2 if ctx.invoked_subcommand == "search" else 1)  # There, 1 means "no route".
        finally:
            warnings.formatwarning = before


def _explained(error: Exception) -> str:
    """Our own errors explain themselves. For another, say where in the user's code it arose."""
    frames = list(traceback.walk_tb(error.__traceback__))
    users = [(f, line) for f, line in frames if is_users_module(f.f_globals.get("__name__"))]
    if isinstance(error, _EXPECTED) and not users:
        return str(error)
    frame, line = (users or frames)[-1]
    return (
        f"{type(error).__name__}: {error} ({frame.f_code.co_filename}, line {line}). Set "
        "GYM_RESETTING_TRACEBACK=1 for the traceback"
    )
