"""The passes over the data, for the CPU. `plain` says what each one computes.

Each fills `out` for the jobs from `first` up to `last`. A job is one bin of one item, whose frames
stay in the nearest cache for as long as the job needs them.
"""

import numpy as np
from numpy import ndarray

from torchdiva.kernels.compiler import compiled
from torchdiva.kernels.lanes import (
    WIDTH,
    add_product,
    fetch,
    load,
    prefetch,
    scale,
    splat,
    stash,
    store,
    total,
)

# Frames summed at a time: few enough to fit the cache and to keep rounding errors small.
CHUNK = 32 * WIDTH


@compiled
def peak(first: int, last: int, out: ndarray, parts: ndarray, edges: ndarray) -> None:
    """`parts` holds the bits of the real and imaginary parts, which order as the magnitudes do."""
    _, channels, bins, _ = parts.shape
    magnitude = parts.dtype.type(np.iinfo(parts.dtype).max)
    for job in range(first, last):
        b, f = divmod(job, bins)
        largest = parts.dtype.type(0)
        for c in range(channels):
            row = parts[b, c, f]
            for n in range(2 * edges[b, -1]):
                largest = max(largest, parts.dtype.type(row[n] & magnitude))
        out[b, f] = largest


@compiled
def energy(first: int, last: int, out: ndarray, x: ndarray, gains: ndarray, edges: ndarray) -> None:
    """A job is one channel of one item."""
    _, channels, bins, _ = x.shape
    for job in range(first, last):
        b, c = divmod(job, channels)
        sums, gain = out[b, c, 0], gains[b]
        sums[:] = 0
        for f in range(bins):
            row = x[b, c, f]
            for n in range(edges[b, -1]):
                real, imag = gain * row[n].real, gain * row[n].imag
                sums[n] += real * real + imag * imag


@compiled
def project(
    first: int, last: int, out: ndarray, filters: ndarray, x: ndarray, edges: ndarray
) -> None:
    """Write the outputs to a complex `out`, or their power to a real one."""
    _, sources, bins, blocks, channels = filters.shape
    zero = splat(x.dtype.type(0))
    frames = np.empty((channels, WIDTH), x.dtype)
    for job in range(first, last):
        b, f = divmod(job, bins)
        for t in range(blocks):
            stop = edges[b, t + 1]
            for n in range(edges[b, t], stop, WIDTH):
                for s in range(sources):
                    y = zero
                    for c in range(channels):
                        if s == 0:
                            prefetch(x, (b, c, f + 1, n))
                            values = load(x, (b, c, f, n), stop - n)
                            stash(frames, (c, 0), values)
                        else:
                            values = fetch(frames, (c, 0))
                        y = add_product(y, values, splat(filters[b, s, f, t, c]))
                    if not np.iscomplexobj(out):
                        y = add_product(zero, y, y)
                    store(out, (b, s, f, n), stop - n, y)
        out[b, :, f, edges[b, -1] :] = 0


@compiled
def glide(first: int, last: int, out: ndarray, knots: ndarray, x: ndarray, edges: ndarray) -> None:
    _, sources, bins, num_knots, channels = knots.shape
    zero = splat(x.dtype.type(0))
    ramp = load(np.arange(WIDTH).astype(x.dtype), (0,), WIDTH)
    for job in range(first, last):
        b, f = divmod(job, bins)
        for s in range(sources):
            for t in range(num_knots - 1):
                start, stop = edges[b, t], edges[b, t + 1]
                pace = 1 / max(stop - start, 1)
                for n in range(start, stop, WIDTH):
                    before = after = zero
                    for c in range(channels):
                        frames = load(x, (b, c, f, n), stop - n)
                        before = add_product(before, frames, splat(knots[b, s, f, t, c]))
                        after = add_product(after, frames, splat(knots[b, s, f, t + 1, c]))
                    done, step = x.dtype.type((n - start) * pace), x.dtype.type(pace)
                    rising = add_product(splat(done), ramp, splat(step))
                    falling = add_product(splat(x.dtype.type(1 - done)), ramp, splat(-step))
                    y = add_product(scale(before, falling), after, rising)
                    store(out, (b, s, f, n), stop - n, y)
        out[b, :, f, edges[b, -1] :] = 0


@compiled
def correlate(first: int, last: int, out: ndarray, x: ndarray, y: ndarray, edges: ndarray) -> None:
    _, sources, bins, blocks, channels = out.shape
    zero = splat(x.dtype.type(0))
    for job in range(first, last):
        b, f = divmod(job, bins)
        for s in range(sources):
            for t in range(blocks):
                stop = edges[b, t + 1]
                for c in range(channels):
                    sums = zero
                    for n in range(edges[b, t], stop, WIDTH):
                        left = load(x, (b, c, f, n), stop - n)
                        sums = add_product(sums, left, load(y, (b, s, f, n), stop - n))
                    out[b, s, f, t, c] = total(sums)


@compiled
def covariance(
    first: int, last: int, out: ndarray, x: ndarray, weights: ndarray, edges: ndarray
) -> None:
    _, sources, bins, blocks, channels, _ = out.shape
    bare = np.zeros((channels + 1, CHUNK), x.dtype)
    weighted = np.zeros((channels + 1, CHUNK), x.dtype)
    sums = np.zeros((channels + 1, channels + 1), x.dtype)
    for job in range(first, last):
        b, f = divmod(job, bins)
        row = min(f, weights.shape[2] - 1)
        for s in range(sources):
            for t in range(blocks):
                start, stop = edges[b, t], edges[b, t + 1]
                share = splat(x.dtype.type(1 / max(stop - start, 1)))
                for chunk in range(start, stop, CHUNK):
                    size = min(CHUNK, stop - chunk)
                    for n in range(0, size, WIDTH):
                        weight = scale(load(weights, (b, s, row, chunk + n), size - n), share)
                        for c in range(channels):
                            frames = load(x, (b, c, f, chunk + n), size - n)
                            prefetch(x, (b, c, f + 1, chunk + n))
                            stash(bare, (c, n), frames)
                            stash(weighted, (c, n), scale(frames, weight))
                    add_outer_products(sums, weighted, bare, size)
                take_hermitian(out[b, s, f, t], sums)


@compiled
def add_outer_products(sums: ndarray, left: ndarray, right: ndarray, size: int) -> None:
    """Add left rightᴴ, over `size` stashed frames, to the lower triangle of `sums`.

    Products are taken two rows by two, so all three arrays have a spare row.
    """
    zero = splat(sums.dtype.type(0))
    for i in range(0, len(sums) - 1, 2):
        for j in range(0, i + 1, 2):
            s00 = s01 = s10 = s11 = zero
            for n in range(0, size, WIDTH):
                u0, u1 = fetch(left, (i, n)), fetch(left, (i + 1, n))
                v = fetch(right, (j, n))
                s00, s10 = add_product(s00, u0, v), add_product(s10, u1, v)
                v = fetch(right, (j + 1, n))
                s01, s11 = add_product(s01, u0, v), add_product(s11, u1, v)
            sums[i, j] += total(s00)
            sums[i + 1, j] += total(s10)
            sums[i + 1, j + 1] += total(s11)
            if j < i:
                sums[i, j + 1] += total(s01)


@compiled
def take_hermitian(matrix: ndarray, sums: ndarray) -> None:
    """Fill the matrix from the lower triangle of `sums`, which is cleared."""
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = sums[i, j]
            matrix[j, i] = sums[i, j].conjugate()
            sums[i, j] = 0
        matrix[i, i] = sums[i, i].real
        sums[i, i] = 0


@compiled
def covariance_backward(
    first: int,
    last: int,
    for_x: ndarray,
    for_weights: ndarray,
    gradient: ndarray,
    x: ndarray,
    weights: ndarray,
    edges: ndarray,
) -> None:
    _, sources, bins, blocks, channels, _ = gradient.shape
    zero, half = splat(x.dtype.type(0)), splat(x.dtype.type(0.5))
    frames = np.empty((channels, WIDTH), x.dtype)
    filters = np.empty((channels, channels), x.dtype)
    for job in range(first, last):
        b, f = divmod(job, bins)
        row = min(f, weights.shape[2] - 1)
        for s in range(sources):
            for t in range(blocks):
                start, stop = edges[b, t], edges[b, t + 1]
                share = splat(x.dtype.type(1 / max(stop - start, 1)))
                for i in range(channels):
                    for j in range(channels):
                        transposed = gradient[b, s, f, t, j, i]
                        filters[i, j] = gradient[b, s, f, t, i, j].conjugate() + transposed
                for n in range(start, stop, WIDTH):
                    for c in range(channels):
                        stash(frames, (c, 0), load(x, (b, c, f, n), stop - n))
                    weight, form = load(weights, (b, s, row, n), stop - n), zero
                    for i in range(channels):
                        image = zero
                        for j in range(channels):
                            image = add_product(image, fetch(frames, (j, 0)), splat(filters[i, j]))
                        image = scale(image, share)
                        form = add_product(form, image, fetch(frames, (i, 0)))
                        earlier = load(for_x, (b, i, f, n), stop - n) if s else zero
                        store(for_x, (b, i, f, n), stop - n, add_product(earlier, image, weight))
                    store(for_weights, (b, s, f, n), stop - n, scale(form, half))
        for_x[b, :, f, edges[b, -1] :] = 0
        for_weights[b, :, f, edges[b, -1] :] = 0
