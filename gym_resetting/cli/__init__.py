"""The `gym-resetting` command."""

from gym_resetting.cli.commands import main

__all__ = ["main"]
