"""What a wrapper does, as its adapter lists it. One that is not listed may do anything."""

import enum
import functools
from typing import Any

import gymnasium as gym

from gym_resetting.stack.adapter import (
    ADAPTERS,
    WRAPPER_ADAPTERS,
    WrapperAdapter,
)


class Does(enum.Flag):
    """What a wrapper may do to the steps that pass through it."""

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
SKIPS_FRAMES = Does.OBSERVATIONS | Does.HISTORY | Does.REPEATS

_OURS = {
    "ResetWrapper BacktrackWrapper SharpResetWrapper StochasticResetWrapper": Does.RESETS,
    "Tallied": Does.RECORDS,
    "FlatNumbers AsTuple": Does.OBSERVATIONS,
}
_BEHAVIOUR = {"step", "reset", "observation", "action", "reward"}


def package_of(kind: type) -> str:
    return (kind.__module__ or "").partition(".")[0]


@functools.lru_cache(maxsize=1024)
def listed_as(kind: Any) -> tuple[str, Does]:
    """The nearest listed ancestor. If a subclass has changed its behaviour, more is possible."""
    doubt, lists = Does.NOTHING, [{"gym_resetting": _OURS}, *(each.wrappers for each in ADAPTERS)]
    for parent in kind.__mro__:
        for listed in lists:  # By name, since their packages may not be installed.
            for names, effect in listed.get(package_of(parent), {}).items():
                if parent.__name__ in names.split():
                    return parent.__name__, effect | doubt
        if _BEHAVIOUR & vars(parent).keys():
            doubt = Does.UNKNOWN
    return "", Does.UNKNOWN


def listed_name(layer: Any) -> str:
    """The name under which a wrapper, or its parent class, is listed; or else empty."""
    return listed_as(layer.__class__)[0]


def wrapper_adapter(layer: Any) -> WrapperAdapter:
    """The adapter of this wrapper, or one that does nothing."""
    return WRAPPER_ADAPTERS.get(listed_name(layer)) or WrapperAdapter()


def does(layer: gym.Env) -> Does:
    """What a layer may do. An unknown one with its own observation space changes those."""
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
