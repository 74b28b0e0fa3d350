"""Wrappers outside a reset wrapper: which of them would break what a learner is told."""

from collections.abc import Iterable

import gymnasium as gym

from gym_resetting.stack.catalogue import Does, does, listed_name
from gym_resetting.stack.layers import repeats_of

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
