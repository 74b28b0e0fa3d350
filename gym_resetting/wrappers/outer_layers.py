"""What the layers around a reset wrapper need, so that a reset does not end their episode."""

from collections.abc import Iterable
from typing import Any

import gymnasium as gym

from gym_resetting.interop import callers
from gym_resetting.interop.infos import Ending, Episodes, is_cut, marked
from gym_resetting.interop.wrappers import (
    CLOCKS,
    EPISODE_SUMS,
    Does,
    does,
    layers,
    listed_as,
    listed_name,
    repeats_of,
)
from gym_resetting.protocols.clock import Clock

PUT_IT_OUTSIDE = "Put the reset wrapper outside every observation wrapper, or use mode='truncate'"


class OuterLayers(Episodes):
    """Has time limits count on across a reset's truncation, and SB3's monitors join the segments.

    It keeps no reference to those layers, so that the wrapper can be copied without them.
    """

    def __init__(self) -> None:
        super().__init__()
        self._time_limit: int | None = None
        self._is_under_sb3 = self._practises = False

    def meet(self, wrapper: gym.Env, practises: bool) -> list[Any]:
        """Call in each `reset`. Returns the wrappers that are calling, from the inside out.

        If the wrapper `practises`, each of its segments has a time limit of its own.
        """
        self.ending, self._time_limit, self._practises = Ending.EPISODE, None, practises
        owners = callers.owners_of("reset", skip=2)  # Past the wrapper's own `reset`.
        in_a_worker = callers.sb3_worker() is not None
        return self._meet(wrapper, owners, in_a_worker) if owners or in_a_worker else []

    def _meet(self, wrapper: gym.Env, owners: list[Any], in_a_worker: bool) -> list[Any]:
        outer: list[Any] = [x for x in owners if isinstance(x, gym.Wrapper) and _holds(x, wrapper)]
        names = [listed_name(layer) for layer in outer]
        if any(Does.RESETS in listed_as(layer.__class__)[1] for layer in outer):
            return []  # That one sees to all of this.
        if "TimeLimit" in names and not self._practises:
            limits = (x for x, name in zip(outer, names, strict=True) if name == "TimeLimit")
            self._time_limit = min(layer._max_episode_steps for layer in limits)
        if in_a_worker:
            self._is_under_sb3 = True
            callers.call_in_parent(callers.join_segments_in_parent)
        elif "Monitor" in names or any(callers.is_sb3s(owner, "VecEnv") for owner in owners):
            self._is_under_sb3 = True
            callers.join_segments_in(owners)
        for layer in outer if self._is_under_sb3 else ():
            if listed_name(layer) in EPISODE_SUMS:
                callers.filter_steps(layer, self)
        # A wrapper that we do not know may build a new info, and a time limit ends episodes unseen.
        if (self._practises or self._is_under_sb3) and may_end_episodes(outer):
            callers.filter_steps(outer[-1], self)
        return outer

    def has_run_out(self, clock: Clock) -> bool:
        """Whether a time limit further out ends the episode at the latest step."""
        return self._time_limit is not None and clock.progress.episode_steps >= self._time_limit

    def keep_counting(self, outer: list[Any], clock: Clock) -> None:
        """Set the clocks of these layers forward again, after their `reset` has zeroed them."""
        for layer in () if self._practises else outer:
            if counter := CLOCKS.get(listed_name(layer)):
                setattr(layer, counter, clock.progress.episode_steps)

    def note_cut(self, clock: Clock) -> None:
        """A reset has truncated the segment."""
        if self.ending is Ending.EPISODE and not self.has_run_out(clock):
            self.ending = Ending.SEGMENT

    def marked(self, info: dict[str, Any]) -> dict[str, Any]:
        """The last info of a segment. It stays a plain dict unless its keys would mislead."""
        if self.ending is Ending.SEGMENT:
            return marked(info, self.ending) if self._is_under_sb3 else info
        return marked(info, self.ending) if is_cut(info) or self.ending is Ending.PRACTICE else info


def may_end_episodes(outer: list[Any]) -> bool:
    """Whether one of these wrappers is a time limit, or is not known."""
    return any(listed_name(x) == "TimeLimit" or Does.UNKNOWN in does(x) for x in outer)


def _holds(outer: gym.Wrapper, wrapper: gym.Env) -> bool:
    return any(wrapper is layer for layer in layers(outer.env))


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
