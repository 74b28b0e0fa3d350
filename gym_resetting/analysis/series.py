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
    whole, at = len(first) + second.shape[-1] - 1, np.flatnonzero(first)
    if (
        len(at) > 1
        and at[1] >= second.shape[-1] - 1
        and len(at) == np.count_nonzero(first[:: at[1]])
    ):
        return _end_to_end(first[:: at[1]], padded(second, at[1] + 1))[..., : min(whole, length)]
    size = fft.next_fast_len(whole, real=True)
    product = fft.irfft(fft.rfft(first, size) * fft.rfft(second, size), size)
    return product[..., : min(whole, length)].clip(0)


def _end_to_end(weights: np.ndarray, segment: np.ndarray) -> np.ndarray:
    """Copies of a sharp segment, each of which begins on the last step of the one before."""
    *rows, period = segment[..., 1:].shape
    copies = np.zeros((*rows, len(weights) + 1, period))
    np.multiply(weights[:, None], segment[..., None, :-1], out=copies[..., :-1, :])
    copies[..., 1:, 0] += weights * segment[..., -1:]
    return copies.reshape(*rows, -1)


def renewals(ending: np.ndarray, length: int) -> np.ndarray:
    """The chance that an attempt starts at each step, if one ends for another with law `ending`.

    This is the power series 1 / (1 - ending), by Newton's iteration, which doubles its length.
    """
    if len(at := np.flatnonzero(ending)) == 1:  # A sharp period.
        starts = np.zeros(length)
        starts[:: at[0]] = ending[at[0]] ** np.arange(len(starts[:: at[0]]))
        return starts
    starts = np.ones(1)
    while len(starts) < length:
        known, size = len(starts), min(2 * len(starts), length)
        carried_over = padded(convolve(starts, ending, size), size)[known:]
        starts = np.append(starts, convolve(starts, carried_over, size - known))
    return starts
