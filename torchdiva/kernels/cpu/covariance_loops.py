"""The weighted covariance and its gradient, for the CPU. Jobs are as in `frame_loops`."""

from typing import Any

import numpy as np
from numpy import ndarray, uint64

from torchdiva.kernels.cpu.compiler import compiled, inlined
from torchdiva.kernels.cpu.lanes import (
    WIDTH,
    add_product,
    add_totals,
    fetch,
    load,
    prefetch,
    real_part,
    scale,
    splat,
    stash,
    store,
)
from torchdiva.kernels.cpu.tiles import scratch

# Frames summed at a time: few enough to fit the cache and to keep rounding errors small.
CHUNK = 256


@compiled
def covariance(
    first: int, last: int, out: ndarray, x: ndarray, weights: ndarray, edges: ndarray
) -> None:
    _, sources, bins, blocks, channels, _ = out.shape
    bare, weighted, sums = new_sums(channels, x)
    for job in range(first, last):
        b, f = divmod(job, bins)
        row = min(f, weights.shape[2] - 1)
        for s in range(sources):
            for t in range(blocks):
                start, stop = edges[b, t], edges[b, t + 1]
                share = splat(weights.dtype.type(1 / max(stop - start, 1)))
                for chunk in range(start, stop, CHUNK):
                    size = min(CHUNK, stop - chunk)
                    for n in range(0, size, WIDTH):
                        weight = scale(load(weights, (b, s, row, chunk + n), size - n), share)
                        for c in range(channels):
                            frames = load(x, (b, c, f, chunk + n), size - n)
                            stash(bare, (c, n), frames)
                            stash(weighted, (c, n), scale(frames, weight))
                    add_outer_products(sums, weighted, bare, size, x, (b, f + 1, chunk))
                take_hermitian(out, (b, s, f, t), sums, weights.dtype.type(1))


@inlined
def new_sums(rows: int, x: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """The operands of `add_outer_products`, which takes two rows by two and needs one to spare."""
    # A row that is not a power of two long keeps the rows out of each other's cache lines.
    left, right = scratch(rows + 1, CHUNK + WIDTH, x), scratch(rows + 1, CHUNK + WIDTH, x)
    return left, right, scratch(rows + 1, rows + 1, x)


@inlined
def add_outer_products(
    sums: ndarray, left: ndarray, right: ndarray, size: int, x: ndarray, ahead: tuple[int, int, int]
) -> None:
    """Add left rightᴴ, over `size` stashed frames, to the lower triangle of `sums`.

    Meanwhile it asks for the item, bin and frames of x that lie `ahead`, a channel at a time.
    """
    zero, channel = splat(sums.dtype.type(0)), 0
    for i in range(0, len(sums) - 1, 2):
        for j in range(0, i + 1, 2):
            s00 = s01 = s10 = s11 = zero
            for n in range(0, size, WIDTH):
                prefetch(x, (ahead[0], channel, ahead[1], ahead[2] + n))
                u0, u1 = fetch(left, (i, n)), fetch(left, (i + 1, n))
                v0, v1 = fetch(right, (j, n)), fetch(right, (j + 1, n))
                s10 = add_product(s10, u1, v0)
                if j < i:
                    s00, s11 = add_product(s00, u0, v0), add_product(s11, u1, v1)
                    s01 = add_product(s01, u0, v1)
                else:  # On the diagonal, half of the work will do.
                    s00 = real_part(add_product(s00, u0, v0))
                    s11 = real_part(add_product(s11, u1, v1))
            add_totals(sums, (i, j), s00, s01)
            add_totals(sums, (i + 1, j), s10, s11)
            channel = min(channel + 1, x.shape[1] - 1)


@inlined
def take_hermitian(
    out: ndarray, where: tuple[int, int, int, int], sums: ndarray, gain: float
) -> None:
    """Fill the matrix `out[where]` from the lower triangle of `sums`, which is cleared."""
    # Unsigned, or numba would test each index for counting from the end. One flat loop, or the
    # compiler would spend longer on preparing vectors for each short row than on the row.
    b, s, f, t = uint64(where[0]), uint64(where[1]), uint64(where[2]), uint64(where[3])
    i = j = zero = uint64(0)
    for _ in range(len(sums) * (len(sums) - 1) // 2):
        value, sums[i, j] = complex(gain * sums[i, j].real, gain * sums[i, j].imag), 0
        out[b, s, f, t, j, i] = value.conjugate()
        out[b, s, f, t, i, j] = value
        i, j = (i + uint64(1), zero) if i == j else (i, j + uint64(1))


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
    frames = scratch(channels, WIDTH, x)
    filters = np.empty((channels, channels), x.dtype)
    for job in range(first, last):
        b, f = divmod(job, bins)
        row = min(f, weights.shape[2] - 1)
        for s in range(sources):
            for t in range(blocks):
                start, stop = edges[b, t], edges[b, t + 1]
                share = splat(x.dtype.type(1 / max(stop - start, 1)))
                symmetrize(filters, gradient, (b, s, f, t))
                for n in range(start, stop, WIDTH):
                    for c in range(channels):
                        prefetch(x, (b, c, f + 1, n))
                        stash(frames, (c, 0), load(x, (b, c, f, n), stop - n))
                    weight, form = load(weights, (b, s, row, n), stop - n), zero
                    for i in range(channels):
                        image = scale(filtered(frames, filters, i), share)
                        form = add_product(form, image, fetch(frames, (i, 0)))
                        earlier = load(for_x, (b, i, f, n), stop - n) if s else zero
                        store(for_x, (b, i, f, n), stop - n, add_product(earlier, image, weight))
                    store(for_weights, (b, s, f, n), stop - n, scale(form, half))
        for_x[b, :, f, edges[b, -1] :] = 0
        for_weights[b, :, f, edges[b, -1] :] = 0


@inlined
def symmetrize(filters: ndarray, gradient: ndarray, where: tuple[int, int, int, int]) -> None:
    """The filters whose outputs are (G + Gᴴ) x, for the matrix G = `gradient[where]`."""
    b, s, f, t = where
    for i in range(len(filters)):
        for j in range(len(filters)):
            filters[i, j] = gradient[b, s, f, t, i, j].conjugate() + gradient[b, s, f, t, j, i]


@inlined
def filtered(frames: ndarray, filters: ndarray, row: int) -> Any:
    """The output of one of the filters, for a vector of stashed frames."""
    output = splat(frames.dtype.type(0))
    for c in range(len(frames)):
        output = add_product(output, fetch(frames, (c, 0)), splat(filters[row, c]))
    return output
