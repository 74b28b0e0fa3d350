"""Laws in time, as power series. Time runs along the last axis."""

import numpy as np
from scipy import fft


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
