"""What each well-known wrapper does. One that is not listed here may do anything."""

import enum
import functools
from typing import Any

import gymnasium as gym


class Does(enum.Flag):
    NOTHING = 0
    OBSERVATIONS = enum.auto()  # Changes them.
    ACTIONS = enum.auto()
    REWARDS = enum.auto()
    ENDINGS = enum.auto()  # Terminates episodes, or hides a termination.
    HISTORY = enum.auto()  # Its observations depend on earlier steps.
    REPEATS = enum.auto()  # Takes several inner steps for one.
    RECORDS = enum.auto()  # Passes all on unchanged. Its state belongs to the run.
    ADAPTS = enum.auto()  # Changes things by statistics that belong to the run.
    RESETS = enum.auto()  # One of this package's.
    UNKNOWN = enum.auto()


ALTERS_TASK = Does.OBSERVATIONS | Does.ACTIONS | Does.REWARDS | Does.ENDINGS | Does.REPEATS
CHECKERS = ("PassiveEnvChecker", "OrderEnforcing")  # `gym.make` adds them unasked.
_SKIPS_FRAMES = Does.OBSERVATIONS | Does.HISTORY | Does.REPEATS

# By name, since some belong to packages that may not be installed.
_LISTED: dict[str, dict[str, Does]] = {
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
        "MaxAndSkipObservation": _SKIPS_FRAMES,
        "AtariPreprocessing": _SKIPS_FRAMES | Does.ENDINGS,
        "TransformAction ClipAction RescaleAction DiscretizeAction StickyAction": Does.ACTIONS,
        "RepeatAction": Does.REPEATS,
        "TransformReward ClipReward": Does.REWARDS,
        "NormalizeReward": Does.REWARDS | Does.ADAPTS,
        # They convert the arrays in info too, so `pre_reset_obs` passes through them.
        "ArrayConversion JaxToNumpy JaxToTorch NumpyToTorch": Does.ACTIONS,
    },
    "stable_baselines3": {
        "Monitor": Does.RECORDS,
        "AtariWrapper": Does.NOTHING,  # Its parts are layers of their own.
        "NoopResetEnv FireResetEnv StickyActionEnv": Does.ACTIONS,
        "EpisodicLifeEnv": Does.ENDINGS,
        "MaxAndSkipEnv": _SKIPS_FRAMES,
        "ClipRewardEnv": Does.REWARDS,
        "WarpFrame": Does.OBSERVATIONS,
    },
    "sb3_contrib": {"TimeFeatureWrapper": Does.OBSERVATIONS | Does.HISTORY},
    "minari": {"DataCollector": Does.RECORDS},
    "minigrid": {
        "ImgObsWrapper OneHotPartialObsWrapper RGBImgObsWrapper RGBImgPartialObsWrapper "
        "FullyObsWrapper DictObservationSpaceWrapper FlatObsWrapper ViewSizeWrapper "
        "SymbolicObsWrapper": Does.OBSERVATIONS,
        "ActionBonus PositionBonus": Does.REWARDS | Does.ADAPTS,
    },
    "gym_resetting": {
        "ResetWrapper BacktrackWrapper SharpResetWrapper StochasticResetWrapper": Does.RESETS,
        "Tallied": Does.RECORDS,
        "OneHotView FlatNumbers AsTuple": Does.OBSERVATIONS,
    },
}
_CATALOGUE = {
    (package, name): does
    for package, groups in _LISTED.items()
    for names, does in groups.items()
    for name in names.split()
}
_BEHAVIOUR = {"step", "reset", "observation", "action", "reward"}


def package_of(kind: type) -> str:
    return (kind.__module__ or "").partition(".")[0]


@functools.lru_cache(maxsize=1024)
def listed_as(kind: Any) -> tuple[str, Does]:
    """The nearest listed ancestor. If a subclass has changed its behaviour, more is possible."""
    doubt = Does.NOTHING
    for parent in kind.__mro__:
        if (key := (package_of(parent), parent.__name__)) in _CATALOGUE:
            return parent.__name__, _CATALOGUE[key] | doubt
        if _BEHAVIOUR & vars(parent).keys():
            doubt = Does.UNKNOWN
    return "", Does.UNKNOWN


def listed_name(layer: Any) -> str:
    """The name under which a wrapper, or its parent class, is listed; or else empty."""
    return listed_as(layer.__class__)[0]


def does(layer: gym.Env) -> Does:
    if not isinstance(layer, gym.Wrapper):
        return Does.NOTHING
    kind: Any = type(layer)
    found = listed_as(kind)[1]
    if Does.UNKNOWN in found and (
        isinstance(layer, gym.ObservationWrapper)
        or layer.observation_space != layer.env.observation_space
    ):
        found |= Does.OBSERVATIONS
    return found


def may_change_endings(layer: gym.Env) -> bool:
    """Gymnasium's three base classes promise to leave `terminated` alone, if `step` is theirs."""
    plain_step = type(layer).step.__module__ == "gymnasium.core"
    return Does.ENDINGS in does(layer) or (Does.UNKNOWN in does(layer) and not plain_step)


def may_change_rewards(layer: gym.Env) -> bool:
    plain_step = type(layer).step in (gym.ObservationWrapper.step, gym.ActionWrapper.step)
    return Does.REWARDS in does(layer) or (Does.UNKNOWN in does(layer) and not plain_step)
