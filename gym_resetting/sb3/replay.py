"""Quick ways into and out of SB3's stock replay buffers."""

from typing import Any

import numpy as np
from stable_baselines3.common.buffers import NStepReplayBuffer, ReplayBuffer

from gym_resetting.sb3.views import is_stock


def covers(buffer: Any) -> bool:
    """Whether the functions here can stand in for this buffer's own."""
    return is_stock(buffer, ReplayBuffer, NStepReplayBuffer) and not buffer.optimize_memory_usage


def add_ongoing(buffer: Any, before: Any, after: Any, actions: Any, rewards: Any) -> None:
    """Store a step that has ended no episode."""
    at = buffer.pos
    where = (at, ..., 0) if before.ndim == 1 else at  # A discrete observation is stored in a row.
    buffer.observations[where], buffer.next_observations[where] = before, after
    buffer.actions[at, :, 0], buffer.rewards[at] = actions, rewards
    buffer.dones[at] = buffer.timeouts[at] = 0
    buffer.pos = (at + 1) % buffer.buffer_size
    buffer.full = buffer.full or not buffer.pos


def sample(buffer: Any, size: int, normaliser: Any, gamma: float) -> tuple[Any, ...]:
    """The batch that `buffer.sample` would draw, from the same random numbers.

    It gives the numbers of the rows, or None unless they are as stored; the observations and their
    successors; and columns of actions, rewards, and discounts that are 0 at an ending.
    """
    if normaliser is not None or type(buffer) is not ReplayBuffer:
        drawn = buffer.sample(size, normaliser)
        before, actions, after, ends, rewards = (each.numpy() for each in drawn[:5])
        discounts = gamma if drawn.discounts is None else drawn.discounts.numpy()
        return None, before, after, actions, rewards, (1 - ends.astype(float)) * discounts
    rows, copies = np.random.randint(0, buffer.size(), size), buffer.n_envs  # noqa: NPY002
    if copies > 1:
        rows = rows * copies + np.random.randint(0, copies, size)  # noqa: NPY002
    stores = buffer.observations, buffer.next_observations, buffer.actions, buffer.rewards
    *batch, dones, timeouts = [
        each.reshape(len(each) * copies, -1).take(rows, 0)
        for each in (*stores, buffer.dones, buffer.timeouts)
    ]
    return rows, *batch, (dones <= timeouts) * float(gamma)
