"""Minari's collector of episodes."""

from typing import Any

from gym_resetting.interop.callers import overridden
from gym_resetting.interop.wrappers import Does, does
from gym_resetting.snapshots.adapter import WrapperAdapter


class DataCollector(WrapperAdapter):
    """It records a restart as an episode without a seed, since no seed leads there."""

    name = "DataCollector"

    def begin_episode(self, layer: Any, start: Any) -> None:
        with overridden(layer.env, reset=lambda **_: start):
            layer.reset(options={"minari_autoseed": False})

    def check_restarts(self, outer: list[Any]) -> None:
        for layer in outer:
            if Does.OBSERVATIONS in does(layer):
                raise ValueError(
                    f"DataCollector is inside {type(layer).__name__}, so it cannot record the "
                    "first observation of a restart. Put it outside every observation wrapper, "
                    "and inside the reset wrapper"
                )
