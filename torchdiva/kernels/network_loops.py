"""The passes of the learned source model, for the CPU. `network` says what each loop computes."""

import numpy as np
from numpy import ndarray

from torchdiva.kernels.compiler import compiled
from torchdiva.kernels.lanes import WIDTH, add, at_least, load, scale, splat, store, total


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
                value = add(
                    load(terms, (b, 0, band, n), count),
                    scale(load(terms, (b, 1, band, n), count), x),
                )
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
    real, zero = out.dtype.type, splat(out.dtype.type(0))
    means, scales = np.empty(frames, out.dtype), np.empty(frames, out.dtype)
    ones = np.ones(WIDTH, out.dtype)
    for b in range(first, last):
        over_bands[b] = 0
        for f in range(bands):
            # Each step for all frames, so that none waits for the one before.
            for n in range(frames):
                sums = zero
                for k in range(0, width, WIDTH):
                    sums = add(sums, load(hidden, (b, f, n, k), width - k))
                means[n] = total(sums).real * real(1 / width)
            for n in range(frames):
                sums = zero
                for k in range(0, width, WIDTH):
                    inside = load(ones, (0,), width - k)
                    x = add(load(hidden, (b, f, n, k), width - k), scale(inside, splat(-means[n])))
                    sums = add(sums, scale(x, x))
                scales[n] = total(sums).real * real(1 / width) + real(epsilon)
            for n in range(frames):
                scales[n] = real(1) / np.sqrt(scales[n])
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
                    store(
                        over_bands,
                        (b, n, k),
                        count,
                        add(load(over_bands, (b, n, k), count), scale(x, weight)),
                    )
                store(over_frames, (b, f, 0, k), count, sums)
