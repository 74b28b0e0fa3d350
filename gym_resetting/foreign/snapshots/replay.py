"""Checking that an env's snapshots are whole, before a protocol relies on them."""

import copy
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from gym_resetting.foreign.randomness import global_state, random_actions, set_global_state
from gym_resetting.foreign.snapshots.journal import HOW_TO_ADD
from gym_resetting.foreign.snapshots.state import Snapshot, Stack
from gym_resetting.foreign.stack import same_values

_STEPS = 24


def check_replay(
    stack: Stack, options: dict[str, Any] | None, look: Callable[[Any, bool], None] | None = None
) -> int:
    """Walk, reset, restore and walk again. Returns the steps taken, and leaves no other trace.

    `look(observation, ended)` is called after each step of the first walk.
    """
    streams, start = global_state(), stack.save()
    drawn = random_actions(stack.env.action_space, np.random.default_rng(0))
    actions = list(itertools.islice(drawn, _STEPS))
    try:
        with stack.off_the_record():
            first = _walk(stack, start, actions, look)
            stack.env.reset(options=copy.deepcopy(options))
            second = _walk(stack, start, actions, None)
    finally:
        stack.load(start, streams=True)
        set_global_state(streams)
    for step, (once, again) in enumerate(zip(first, second, strict=True), 1):
        if not same_values(once, again):
            raise ValueError(
                f"{type(stack.base).__name__} cannot be restored from a snapshot: the same "
                f"actions gave another result at step {step} of a replay. {HOW_TO_ADD}"
            )
    return 2 * _STEPS


def _walk(
    stack: Stack, start: Snapshot, actions: list[Any], look: Callable[[Any, bool], None] | None
) -> list[Any]:
    stack.load(start, streams=True)
    results = []
    for action in actions:
        observation, reward, terminated, truncated, _ = stack.env.step(copy.deepcopy(action))
        results.append((copy.deepcopy(observation), float(reward), terminated, truncated))
        if look is not None:
            look(observation, terminated or truncated)
        if terminated or truncated:
            stack.load(start, streams=True)
    return results
