"""Sums over repeated attempts, by fast Fourier transform. Arrays are indexed by step."""

import numpy as np
from scipy import signal

from gym_resetting.analysis.first_passage.chain import Law


def convolve(first: np.ndarray, second: np.ndarray, length: int) -> np.ndarray:
    return padded(signal.fftconvolve(first[:length], second[:length]), length)


def attempt_starts(ending: np.ndarray, length: int) -> np.ndarray:
    """The chance that an attempt starts at each step, if one ends for another with law `ending`.

    This is the power series 1 / (1 - ending), by Newton's iteration, which doubles its length.
    """
    starts = np.ones(1)
    while len(starts) < length:
        known, size = len(starts), min(2 * len(starts), length)
        carried_over = convolve(ending, starts, size)[known:]
        starts = np.append(starts, convolve(starts, carried_over, size - known))
    return starts


def padded(array: np.ndarray, length: int) -> np.ndarray:
    return np.pad(array[:length], (0, max(0, length - len(array))))


def with_constant_rate(first: Law, later: Law, rate: float, length: int) -> Law:
    """An episode's law, from the reset-free laws of its first segment and of the later ones."""

    def cut_short(law: Law) -> tuple[Law, np.ndarray]:
        unreset = (1 - rate) ** np.arange(len(law.alive))
        may_step = np.append(0.0, unreset[:-1])
        segment = Law(law.goal * may_step, law.failure * may_step, law.alive * unreset)
        return segment, law.alive * may_step * rate

    (first, first_reset), (later, later_reset) = cut_short(first), cut_short(later)
    resets = convolve(first_reset, attempt_starts(later_reset, length), length)
    parts = zip(first, later, strict=True)
    return Law(*(padded(a, length) + convolve(resets, b, length).clip(0) for a, b in parts))


def over_episodes(episode: Law, length: int) -> np.ndarray:
    """The survival of a search that begins a new episode after each failure."""
    if not episode.failure.any():
        return padded(episode.alive, length)
    return convolve(attempt_starts(episode.failure, length), episode.alive, length)
