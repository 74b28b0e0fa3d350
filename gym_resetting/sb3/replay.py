"""Quick ways into and out of SB3's stock replay buffers."""

from typing import Any

import numpy as np
from stable_baselines3.common.buffers import ReplayBuffer


def add_ongoing(buffer: Any, observations: Any, successors: Any, actions: Any, rewards: Any) -> None:
    """Store a step that has ended no episode."""
    at = buffer.pos
    buffer.observations[at].flat, buffer.next_observations[at].flat = observations, successors
    buffer.actions[at, :, 0], buffer.rewards[at] = actions, rewards
    buffer.dones[at] = buffer.timeouts[at] = 0
    buffer.pos = (at + 1) % buffer.buffer_size
    buffer.full = buffer.full or not buffer.pos


def sample(buffer: Any, size: int, normaliser: Any, gamma: float) -> tuple[np.ndarray, ...]:
    """The batch that `buffer.sample` would draw.

    It holds observations, successors, actions, rewards, and discounts that are 0 at an ending.
    """
    if normaliser is not None or type(buffer) is not ReplayBuffer:
        drawn = buffer.sample(size, normaliser)
        observations, actions, successors, ends, rewards = map(np.asarray, drawn[:5])
        discounts = np.float64(gamma) if drawn.discounts is None else drawn.discounts.numpy()
        return observations, successors, actions, rewards, (1.0 - ends.astype(float)) * discounts
    rows, copies = np.random.randint(0, buffer.size(), size), buffer.n_envs
    if copies > 1:
        rows = rows * copies + np.random.randint(0, copies, size)
    stores = buffer.observations, buffer.next_observations, buffer.actions, buffer.rewards
    *batch, dones, timeouts = [
        each.reshape(len(each) * copies, -1).take(rows, 0)
        for each in (*stores, buffer.dones, buffer.timeouts)
    ]
    return *batch, (dones <= timeouts) * float(gamma)
