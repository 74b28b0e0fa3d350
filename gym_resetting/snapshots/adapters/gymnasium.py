"""Gymnasium's own wrappers."""

import time
from collections.abc import Mapping
from typing import Any

from gymnasium.vector.utils import concatenate, create_empty_array

from gym_resetting.snapshots.adapter import Adapter, WrapperAdapter


class Gymnasium(Adapter):
    """What each of Gymnasium's wrappers does, and what is known of its small envs."""

    packages, bookkeeping = ("gymnasium",), ("lastaction",)


class Normaliser(WrapperAdapter):
    """Its statistics stand still during a search."""

    name, learning_switch = "NormalizeObservation", "update_running_mean"


class EpisodeStatistics(WrapperAdapter):
    """Its sums go on through a reset, and begin afresh with practice."""

    name = "RecordEpisodeStatistics"

    def begin_episode(self, layer: Any, start: Any) -> None:
        layer.episode_returns, layer.episode_lengths = 0.0, 0
        layer.episode_start_time = time.perf_counter()


class FrameStack(WrapperAdapter):
    """Its observation is its queue."""

    name = "FrameStackObservation"

    def observe(self, layer: Any, inner: Mapping[str, Any]) -> Any:
        space = layer.env.observation_space
        stacked: Any = create_empty_array(space, len(layer.obs_queue))
        return concatenate(space, layer.obs_queue, stacked)


class Delay(WrapperAdapter):
    """What it showed has left its queue."""

    name = "DelayObservation"

    def observe(self, layer: Any, inner: Mapping[str, Any]) -> None:
        return None
