"""The NetHack Learning Environment, and MiniHack on top of it."""

from typing import Any

from gym_resetting.snapshots.adapter import Adapter


class NetHack(Adapter):
    """The game cannot be saved, so going back is by replay."""

    modules, unsavable = ("nle.",), ("nle.nethack",)

    def seed(self, base: Any, seed: int) -> None:
        base.seed(seed, seed)  # One stream is for the game, and one for its display.
