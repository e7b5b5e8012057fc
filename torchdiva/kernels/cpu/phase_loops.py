"""The passes that look for faults and hum, for the CPU. `reference` says what each computes."""

import numpy as np
from numpy import ndarray

from torchdiva.kernels.cpu.compiler import compiled, inlined
from torchdiva.kernels.cpu.lanes import (
    WIDTH,
    add,
    add_product,
    fetch,
    inverse_root,
    load,
    negate,
    prefetch,
    scale,
    splat,
    stash,
    store,
)
from torchdiva.kernels.cpu.tiles import scratch

# So many powers are multiplied for one logarithm, which double precision has the range for.
FACTORS = 13


@compiled
def phase_agreement(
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
    """A job is one item."""
    _, channels, _, frames = x.shape
    units, advances = np.zeros((channels, lag + frames), x.dtype), scratch(channels, WIDTH, x)
    powers, products = np.empty(frames, out.dtype), np.ones((channels, frames))
    for b in range(first, last):
        out[b], length = 0, lengths[b]
        for k in range(len(bins)):
            ahead = bins[min(k + 1, len(bins) - 1)]
            for c in range(channels):
                for n in range(0, length, WIDTH):
                    prefetch(x, (b, c, ahead, n))
                    y = scale(load(x, (b, c, bins[k], n), length - n), splat(gains[b]))
                    power = add_product(splat(floor[0]), y, y)
                    store(powers, (n,), length - n, power)
                    store(units, (c, lag + n), length - n, scale(y, inverse_root(power)))
                for n in range(length):
                    products[c, n] *= powers[n]
                if (k + 1) % FACTORS == 0 or k + 1 == len(bins):
                    for n in range(length):
                        out[b, 0, c, n] += np.log(products[c, n]) / len(bins)
                        products[c, n] = 1
            for n in range(0, length, WIDTH):
                _compare(out, b, n, length - n, units, lag, advances)
        out[b, 0, :, length:] = np.log(floor[0])


@inlined
def _compare(
    out: ndarray, b: int, n: int, count: int, units: ndarray, lag: int, advances: ndarray
) -> None:
    """Add one bin's match and spread to a vector of frames."""
    sums = zero = splat(out.dtype.type(0))
    for c in range(len(units)):
        own = add_product(zero, load(units, (c, lag + n), count), load(units, (c, n), count))
        stash(advances, (c, 0), own)
        sums = add(sums, own)
    for c in range(len(units)):
        own = fetch(advances, (c, 0))
        others, match, spread = add(sums, negate(own)), (b, 1, c, n), (b, 2, c, n)
        store(out, match, count, add_product(load(out, match, count), own, others))
        store(out, spread, count, add_product(load(out, spread, count), others, others))


@compiled
def phase_stability(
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
