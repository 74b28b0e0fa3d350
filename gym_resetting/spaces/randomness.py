"""Random actions, and the global random streams that some envs and all of SB3 draw from."""

import contextlib
import copy
import random
import sys
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

_SALT = 0x610BA1


def random_actions(space: gym.Space, rng: np.random.Generator) -> Iterator[Any]:
    space = copy.deepcopy(space)  # The env's own space has a stream that belongs to the caller.
    space.seed(int(rng.integers(2**31)))
    while True:
        if isinstance(space, gym.spaces.Discrete):  # Far quicker than `sample`.
            yield from (space.start + rng.integers(space.n, size=4096)).tolist()
        else:
            yield space.sample()


def global_state() -> tuple[Any, Any, Any]:
    torch = sys.modules.get("torch")
    torch_state = torch.get_rng_state() if hasattr(torch, "get_rng_state") and torch else None
    return random.getstate(), np.random.get_state(), torch_state  # noqa: NPY002


def set_global_state(state: tuple[Any, Any, Any]) -> None:
    random.setstate(state[0])
    np.random.set_state(state[1])  # noqa: NPY002
    if state[2] is not None:
        sys.modules["torch"].set_rng_state(state[2])


def seed_globals(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    if hasattr(torch := sys.modules.get("torch"), "default_generator") and torch:
        torch.default_generator.manual_seed(seed % 2**63)


class GlobalStreams:
    """A private set of the global streams of `random`, NumPy and torch.

    Inside `in_use` they are seeded, and go on from the last block. The caller's stay untouched.
    """

    def __init__(self, seed: int, purpose: int = 0) -> None:
        stream = np.random.SeedSequence(seed, spawn_key=(_SALT, purpose))
        self._seed = int(stream.generate_state(1)[0])
        self._state: tuple[Any, Any, Any] | None = None

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        callers = global_state()
        if self._state is None:
            seed_globals(self._seed)
        else:
            set_global_state(self._state)
        try:
            yield
        finally:
            self._state = global_state()
            set_global_state(callers)
