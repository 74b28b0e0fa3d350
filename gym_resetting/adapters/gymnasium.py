"""Gymnasium's own wrappers."""

import time
from collections.abc import Mapping
from typing import Any, ClassVar

from gymnasium.vector.utils import concatenate, create_empty_array

from gym_resetting.stack.adapter import Adapter, WrapperAdapter
from gym_resetting.stack.catalogue import SKIPS_FRAMES, Does


class Gymnasium(Adapter):
    """What each of Gymnasium's wrappers does, and what is known of its small envs."""

    packages, bookkeeping = ("gymnasium",), ("lastaction",)
    ends_only_in_a_fall = ("gymnasium.envs.classic_control.cartpole",)
    wrappers: ClassVar = {
        "gymnasium": {
            "TimeLimit OrderEnforcing PassiveEnvChecker Autoreset": Does.NOTHING,
            "AddWhiteNoise ObstructView": Does.NOTHING,  # They change only what is rendered.
            "RecordEpisodeStatistics RecordVideo RenderCollection HumanRendering": Does.RECORDS,
            "TransformObservation FilterObservation FlattenObservation GrayscaleObservation "
            "ResizeObservation ReshapeObservation RescaleObservation DtypeObservation "
            "AddRenderObservation DiscretizeObservation": Does.OBSERVATIONS,
            "FrameStackObservation DelayObservation TimeAwareObservation": (
                Does.OBSERVATIONS | Does.HISTORY
            ),
            "NormalizeObservation": Does.OBSERVATIONS | Does.ADAPTS,
            "MaxAndSkipObservation": SKIPS_FRAMES,
            "TransformAction ClipAction RescaleAction DiscretizeAction StickyAction": Does.ACTIONS,
            "RepeatAction": Does.REPEATS,
            "TransformReward ClipReward": Does.REWARDS,
            "NormalizeReward": Does.REWARDS | Does.ADAPTS,
            # They convert the arrays in info too, so `pre_reset_obs` passes through them.
            "ArrayConversion JaxToNumpy JaxToTorch NumpyToTorch": Does.ACTIONS,
        }
    }


class TimeLimit(WrapperAdapter):
    """Its clock counts on through a reset."""

    name, counters = "TimeLimit", ("_elapsed_steps",)


class TimeAware(WrapperAdapter):
    """The agent sees its clock."""

    name, counters, shows_clock_in = "TimeAwareObservation", ("timesteps",), "observation"


class Normaliser(WrapperAdapter):
    """Its statistics stand still during a search."""

    name, learning_switch = "NormalizeObservation", "update_running_mean"


class EpisodeStatistics(WrapperAdapter):
    """Its sums go on through a reset, and begin afresh with practice."""

    name, is_monitor = "RecordEpisodeStatistics", True
    counters = ("episode_returns", "episode_lengths", "episode_start_time")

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
