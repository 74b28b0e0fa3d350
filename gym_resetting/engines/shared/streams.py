"""Random streams for compiled code: SplitMix64 (Steele, Lea and Flood, 2014).

Its state is one integer, which a hot loop keeps in a register.
"""

import numpy as np

from gym_resetting._jit import jit

TRAINING, EVALUATION, PROTOCOL = range(3)
STRIDE = np.uint64(0x9E3779B97F4A7C15)
HALF = np.uint64(32)
LOW_HALF = np.uint64(2**32 - 1)


def streams_for(seed: int) -> np.ndarray:
    """The states of a replicate's three streams. They depend on its seed alone."""
    return np.random.SeedSequence(seed).generate_state(3, np.uint64)


@jit(inline="always")
def scramble(state: np.uint64) -> np.uint64:
    """The 64 random bits of a state. The next state is `state + STRIDE`."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@jit(inline="always")
def below(half: np.uint64, count: int) -> np.uint64:
    """An integer in `range(count)` from 32 random bits."""
    return (half * np.uint64(count)) >> HALF


@jit(_nrt=False)
def uniform(streams: np.ndarray, which: int) -> float:
    streams[which] += STRIDE
    return float(scramble(streams[which]) >> np.uint64(11)) * 2.0**-53
