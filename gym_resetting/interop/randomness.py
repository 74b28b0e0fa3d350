"""Random actions, and the global random streams that some envs and all of SB3 draw from."""

import contextlib
import copy
import random
import sys
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting.interop.values import same_values

Streams = frozenset[str]
ALL_STREAMS: Streams = frozenset({"random", "numpy", "torch"})
_SALT = 0x610BA1


def random_actions(space: gym.Space, rng: np.random.Generator) -> Iterator[Any]:
    space = copy.deepcopy(space)  # The env's own space has a stream that belongs to the caller.
    space.seed(int(rng.integers(2**31)))
    while True:
        if isinstance(space, gym.spaces.Discrete):  # Far quicker than `sample`.
            yield from (space.start + rng.integers(space.n, size=4096)).tolist()
        else:
            yield space.sample()


def global_state(streams: Streams = ALL_STREAMS) -> tuple[Any, Any, Any]:
    """Of `random`, NumPy and torch, with None for each that is left out."""
    torch = sys.modules.get("torch") if "torch" in streams else None
    return (
        random.getstate() if "random" in streams else None,
        np.random.get_state() if "numpy" in streams else None,  # noqa: NPY002
        _torch_state(torch) if hasattr(torch, "get_rng_state") else None,
    )


def _torch_state(torch: Any) -> tuple[Any, list[Any], int]:
    """That of the CPU, those of the GPUs, and the CPU's seed. Asking would itself start CUDA."""
    gpus = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []
    return torch.get_rng_state(), gpus, torch.initial_seed()


def set_global_state(state: tuple[Any, Any, Any]) -> None:
    if state[0] is not None:
        random.setstate(state[0])
    if state[1] is not None:
        np.random.set_state(state[1])  # noqa: NPY002
    if state[2] is not None:
        torch, (cpu, gpus, seed) = sys.modules["torch"], state[2]
        was_reseeded = torch.initial_seed() != seed
        torch.set_rng_state(cpu)
        if gpus:
            torch.cuda.set_rng_state_all(gpus)
        elif was_reseeded or torch.cuda.is_initialized():  # Nothing had drawn from them yet.
            _seed_gpus(torch, seed)


def _seed_gpus(torch: Any, seed: int) -> None:
    """Before CUDA has started, torch only notes the seed."""
    if torch.cuda.is_initialized() or torch.backends.cuda.is_built():
        torch.cuda.manual_seed_all(seed)


def streams_that_differ(first: tuple[Any, Any, Any], second: tuple[Any, Any, Any]) -> Streams:
    pairs = zip(("random", "numpy", "torch"), first, second, strict=True)
    return frozenset(name for name, one, other in pairs if not same_values(one, other))


def seed_globals(seed: int, streams: Streams = ALL_STREAMS) -> None:
    if "random" in streams:
        random.seed(seed)
    if "numpy" in streams:
        np.random.seed(seed % 2**32)  # noqa: NPY002
    torch = sys.modules.get("torch") if "torch" in streams else None
    if hasattr(torch, "default_generator") and torch:
        torch.default_generator.manual_seed(seed % 2**63)
        _seed_gpus(torch, seed % 2**63)


class GlobalStreams:
    """A private set of the global streams of `random`, NumPy and torch, or of some of them.

    Inside `in_use` they are seeded, and go on from the last block. The caller's stay untouched.
    """

    def __init__(self, seed: int, purpose: int = 0, streams: Streams = ALL_STREAMS) -> None:
        self._streams = streams
        stream = np.random.SeedSequence(seed, spawn_key=(_SALT, purpose))
        self._seed = int(stream.generate_state(1)[0])
        self._state: tuple[Any, Any, Any] | None = None

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        callers = global_state(self._streams)
        if self._state is None:
            seed_globals(self._seed, self._streams)
        else:
            set_global_state(self._state)
        try:
            yield
        finally:
            self._state = global_state(self._streams)
            set_global_state(callers)
