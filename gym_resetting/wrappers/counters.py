"""Keeping the counters of inner wrappers running through a teleport."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium as gym

from gym_resetting.envs.inspection import layers

# By class name, so that Stable-Baselines3 need not be imported for its Monitor.
_COUNTERS = {
    "TimeLimit": ("_elapsed_steps",),
    "RecordEpisodeStatistics": ("episode_returns", "episode_lengths", "episode_start_time"),
    "Monitor": ("rewards",),
}


class InnerCounters:
    """The time limits and episode statistics that lie inside a reset wrapper."""

    def __init__(self, env: gym.Env) -> None:
        self._layers: list[tuple[Any, str]] = [
            (layer, kind.__name__)
            for layer in layers(env)
            for kind in type(layer).__mro__
            if kind.__name__ in _COUNTERS
            and kind.__module__.startswith(("gymnasium.", "stable_baselines3."))
        ]
        self._warned = False

    def permit_early_reset(self) -> None:
        for layer, kind in self._layers:
            if kind == "Monitor":
                layer.needs_reset = True

    @contextlib.contextmanager
    def kept(self) -> Iterator[None]:
        saved = [
            (layer, name, getattr(layer, name))
            for layer, kind in self._layers
            for name in _COUNTERS[kind]
        ]
        self.permit_early_reset()
        yield
        for layer, name, value in saved:
            setattr(layer, name, value)

    def warn_of_unseen_ends(self) -> None:
        recorders = [kind for _, kind in self._layers if kind != "TimeLimit"]
        if recorders and not self._warned:
            self._warned = True
            warnings.warn(
                f"{recorders[0]} is inside the reset wrapper, so it misses episodes that are "
                f"truncated further out. Put {recorders[0]} outside the reset wrapper and any "
                "time limit.",
                stacklevel=3,
            )
