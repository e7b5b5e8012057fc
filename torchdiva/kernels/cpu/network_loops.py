"""The passes of the learned source model, for the CPU. It defines what they compute."""

import numpy as np
from numpy import ndarray

from torchdiva.kernels.cpu.compiler import compiled
from torchdiva.kernels.cpu.lanes import WIDTH, add, at_least, load, scale, splat, store, total


@compiled
def modulate(
    first: int,
    last: int,
    out: ndarray,
    terms: ndarray,
    one: ndarray,
    other: ndarray,
    below: ndarray,
    weights: ndarray,
) -> None:
    """A job is one bin of one item."""
    _, bins, frames = out.shape
    for job in range(first, last):
        b, f = divmod(job, bins)
        for n in range(0, frames, WIDTH):
            sums, count = splat(out.dtype.type(0)), frames - n
            x, y = load(one, (b, f, n), count), load(other, (b, f, n), count)
            for side in range(2):
                band = below[f] + side
                value = load(terms, (b, 0, band, n), count)
                value = add(value, scale(load(terms, (b, 1, band, n), count), x))
                value = add(value, scale(load(terms, (b, 2, band, n), count), y))
                sums = add(sums, scale(value, splat(weights[f, side])))
            store(out, (b, f, n), count, sums)


@compiled
def activate(
    first: int,
    last: int,
    out: ndarray,
    over_bands: ndarray,
    over_frames: ndarray,
    hidden: ndarray,
    valid: ndarray,
    band_weights: ndarray,
    gains: ndarray,
    shifts: ndarray,
    epsilon: float,
) -> None:
    """A job is one item."""
    _, bands, frames, width = hidden.shape
    zero = splat(out.dtype.type(0))
    means, scales = np.empty(frames, out.dtype), np.empty(frames, out.dtype)
    for b in range(first, last):
        over_bands[b] = 0
        for f in range(bands):
            _moments(means, scales, hidden[b, f], epsilon)
            for k in range(0, width, WIDTH):
                count, sums = width - k, zero
                gain, shift = load(gains, (k,), count), load(shifts, (k,), count)
                weight = load(band_weights, (f, 0, k), count)
                for n in range(frames):
                    x = add(load(hidden, (b, f, n, k), count), splat(-means[n]))
                    x = add(scale(scale(x, splat(scales[n])), gain), shift)
                    x = at_least(x, zero) if valid[b, n] else zero
                    store(out, (b, f, n, k), count, x)
                    sums = add(sums, x)
                    pooled = add(load(over_bands, (b, n, k), count), scale(x, weight))
                    store(over_bands, (b, n, k), count, pooled)
                store(over_frames, (b, f, 0, k), count, sums)


@compiled
def _moments(means: ndarray, scales: ndarray, rows: ndarray, epsilon: float) -> None:
    """Each row's mean and inverse deviation, a step at a time so that no row waits for another."""
    count, width = rows.shape
    real, ones = rows.dtype.type, np.ones(WIDTH, rows.dtype)
    for n in range(count):
        sums = splat(real(0))
        for k in range(0, width, WIDTH):
            sums = add(sums, load(rows, (n, k), width - k))
        means[n] = total(sums).real * real(1 / width)
    for n in range(count):
        sums = splat(real(0))
        for k in range(0, width, WIDTH):
            offset = scale(load(ones, (0,), width - k), splat(-means[n]))
            centred = add(load(rows, (n, k), width - k), offset)
            sums = add(sums, scale(centred, centred))
        scales[n] = total(sums).real * real(1 / width) + real(epsilon)
    for n in range(count):
        scales[n] = real(1) / np.sqrt(scales[n])
