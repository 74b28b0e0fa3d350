"""Wrappers outside a reset wrapper: which of them would break what a learner is told."""

from collections.abc import Iterable

import gymnasium as gym

from gym_resetting.stack.callers import callers
from gym_resetting.stack.catalogue import Does, does, listed_name
from gym_resetting.stack.layers import layers, repeats_of

PUT_IT_OUTSIDE = "Put the reset wrapper outside every observation wrapper, or use mode='truncate'"


def objection(outer: Iterable[gym.Env], mode: str) -> str | None:
    """What is wrong with having these wrappers around a reset wrapper, if anything."""
    for layer in outer:
        name, kind = type(layer).__name__, does(layer)
        if Does.REPEATS in kind and repeats_of(layer) != 1:
            return (
                f"{name} is outside the reset wrapper, so a reset would fall in the middle of a "
                "repeated action. Put the reset wrapper outside it"
            )
        if mode == "teleport" and listed_name(layer) == "EpisodicLifeEnv":
            return (
                f"{name} is outside the reset wrapper, so a teleport would hide the loss of a "
                "life from it. Put the reset wrapper outside it, or use mode='truncate'"
            )
        if mode == "teleport" and Does.OBSERVATIONS in kind:
            return (
                f"{name} is outside the reset wrapper, so info['pre_reset_obs'] would not pass "
                f"through it. {PUT_IT_OUTSIDE}"
            )
    return None


def calling_wrappers(wrapper: gym.Env) -> list[gym.Env]:
    """Those around `wrapper` whose `reset` is calling it, from the inside out."""
    owners = (frame.f_locals.get("self") for frame in callers() if frame.f_code.co_name == "reset")
    return [
        owner
        for owner in owners
        if isinstance(owner, gym.Wrapper) and any(wrapper is layer for layer in layers(owner.env))
    ]
