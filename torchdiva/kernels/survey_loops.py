"""The passes that look for faults and hum, for the CPU. `plain` says what each computes."""

import numpy as np
from numpy import ndarray

from torchdiva.kernels.compiler import compiled

# So many powers are multiplied for one logarithm, which double precision has the range for.
FACTORS = 8


@compiled
def survey(
    first: int,
    last: int,
    out: ndarray,
    x: ndarray,
    bins: ndarray,
    gains: ndarray,
    lengths: ndarray,
    lag: int,
    floor: ndarray,
) -> None:
    """A job is one item. Real and imaginary parts are kept apart, so that the loops vectorise."""
    _, channels, _, frames = x.shape
    units, sums = np.zeros((2, lag + frames), out.dtype), np.zeros((2, frames), out.dtype)
    advances, products = np.zeros((channels, 2, frames), out.dtype), np.ones((channels, frames))
    for b in range(first, last):
        out[b] = 0
        for k in range(len(bins)):
            sums[:] = 0
            for c in range(channels):
                row, real, imag = x[b, c, bins[k]], units[0, lag:], units[1, lag:]
                for n in range(lengths[b]):
                    re, im = gains[b] * row[n].real, gains[b] * row[n].imag
                    power = re * re + im * im + floor[0]
                    products[c, n] *= power
                    gain = np.reciprocal(np.sqrt(power))
                    real[n], imag[n] = gain * re, gain * im
                for n in range(lengths[b]):
                    advances[c, 0, n] = real[n] * units[0, n] + imag[n] * units[1, n]
                    advances[c, 1, n] = imag[n] * units[0, n] - real[n] * units[1, n]
                _add(sums, advances[c])
            for c in range(channels):
                _compare(out[b, 1, c], out[b, 2, c], advances[c], sums, lengths[b])
                if (k + 1) % FACTORS == 0 or k + 1 == len(bins):
                    for n in range(lengths[b]):
                        out[b, 0, c, n] += np.log(products[c, n]) / len(bins)
                        products[c, n] = 1
        out[b, 0, :, lengths[b] :] = np.log(floor[0])


@compiled
def persistence(
    first: int, last: int, out: ndarray, x: ndarray, channel: ndarray, gains: ndarray, lag: int
) -> None:
    """A job is one bin of one item."""
    zero, floor = out.dtype.type(0), np.finfo(out.dtype).eps ** 2
    units = np.zeros((2, lag + x.shape[3]), out.dtype)
    real, imag = units[0, lag:], units[1, lag:]
    for job in range(first, last):
        b, f = divmod(job, out.shape[2])
        row, sizes, squares, along, across = x[b, channel[b], f], zero, zero, zero, zero
        for n in range(len(row)):
            gain, re, im = gains[b, n], row[n].real, row[n].imag
            re, im = (gain * re, gain * im) if gain != 0 else (zero, zero)
            square = re * re + im * im + out.dtype.type(floor)
            size = np.sqrt(square)
            real[n], imag[n] = re / size, im / size
            sizes, squares = sizes + size, squares + square
        for n in range(len(row)):
            along += real[n] * units[0, n] + imag[n] * units[1, n]
            across += imag[n] * units[0, n] - real[n] * units[1, n]
        out[b, 0, f], out[b, 1, f], out[b, 2, f] = np.hypot(along, across), sizes, squares


@compiled
def _add(sums: ndarray, parts: ndarray) -> None:
    for part in range(2):
        for n in range(sums.shape[1]):
            sums[part, n] += parts[part, n]


@compiled
def _compare(match: ndarray, spread: ndarray, own: ndarray, sums: ndarray, length: int) -> None:
    for part in range(2):
        for n in range(length):
            others = sums[part, n] - own[part, n]
            match[n] += own[part, n] * others
            spread[n] += others * others
