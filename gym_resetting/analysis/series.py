"""Laws in time, as power series. Time runs along the last axis."""

import numpy as np
from scipy import fft

from gym_resetting.analysis.propagation import ALIVE, RESET


def padded(array: np.ndarray, length: int) -> np.ndarray:
    result = np.zeros((*array.shape[:-1], length))
    result[..., : array.shape[-1]] = array[..., :length]
    return result


def convolve(first: np.ndarray, second: np.ndarray, length: int) -> np.ndarray:
    """The product of one series with another or with several, cut at `length`."""
    first, second = first[:length], second[..., :length]
    if len(first) == 1:
        return first * second
    whole = len(first) + second.shape[-1] - 1
    size = fft.next_fast_len(whole, real=True)
    product = fft.irfft(fft.rfft(first, size) * fft.rfft(second, size), size)
    return product[..., : min(whole, length)].clip(0)


def renewals(ending: np.ndarray, length: int) -> np.ndarray:
    """The chance that an attempt starts at each step, if one ends for another with law `ending`.

    This is the power series 1 / (1 - ending), by Newton's iteration, which doubles its length.
    """
    starts = np.ones(1)
    while len(starts) < length:
        known, size = len(starts), min(2 * len(starts), length)
        carried_over = padded(convolve(starts, ending, size), size)[known:]
        starts = np.append(starts, convolve(starts, carried_over, size - known))
    return starts


def cut_short(law: np.ndarray, unreset: np.ndarray) -> np.ndarray:
    """A segment's law, from the reset-free one and the chance that a wait outlasts each step."""
    may_step = np.append(0.0, unreset[:-1])
    segment = law * may_step
    segment[RESET] += law[ALIVE] * (may_step - unreset).clip(0)
    segment[ALIVE] = law[ALIVE] * unreset
    return segment
