"""The change of basis and what is measured in it, for the CPU. `whitening` defines it.

Jobs are as in `frame_loops`, and a bin stays in the cache from its first step to its last.
"""

import numpy as np
from numpy import ndarray

from torchdiva.kernels.cpu.block_loops import add_to_blocks, add_up
from torchdiva.kernels.cpu.compiler import compiled, inlined
from torchdiva.kernels.cpu.covariance_loops import (
    CHUNK,
    add_outer_products,
    filtered,
    new_sums,
    symmetrize,
    take_hermitian,
)
from torchdiva.kernels.cpu.lanes import (
    WIDTH,
    add,
    add_product,
    conjugate,
    fetch,
    load,
    prefetch,
    scale,
    splat,
    stash,
    store,
    total,
)
from torchdiva.kernels.cpu.tiles import scratch


@compiled
def whiten_with_statistics(
    first: int,
    last: int,
    out: ndarray,
    noise: ndarray,
    covariances: ndarray,
    noise_parts: ndarray,
    block_parts: ndarray,
    overall: ndarray,
    inverse: ndarray,
    x: ndarray,
    gains: ndarray,
    floors: tuple[float, float],
    edges: ndarray,
) -> None:
    """`floors` are the noise's share of a bin's power, and its least level.

    The `parts` are the noise and the covariances once more, laid out as `tiles` describes, and so
    is their `overall` average.
    """
    (_, channels, bins, _), blocks, real = x.shape, edges.shape[1] - 1, gains.dtype.type
    (white, _, sums), frames = new_sums(channels, x), scratch(channels, WIDTH, x)
    shares, is_used = np.empty(blocks, gains.dtype), np.empty(blocks, gains.dtype)
    once = np.ones(1, gains.dtype)
    for job in range(first, last):
        (b, f), energy = divmod(job, bins), splat(real(0))
        for t in range(blocks):
            start, stop = edges[b, t], edges[b, t + 1]
            for chunk in range(start, stop, CHUNK):
                size = min(CHUNK, stop - chunk)
                for n in range(0, size, WIDTH):
                    gain = load(gains, (b, chunk + n), size - n)
                    for i in range(channels):
                        prefetch(out, (b, i, f + 1, chunk + n))
                        y = scale(load(x, (b, i, f, chunk + n), size - n), gain)
                        stash(frames, (i, 0), y)
                        energy = add_product(energy, y, y)
                        y = scale(y, splat(inverse[b, 0, f, 0, i, i]))  # The diagonal is real.
                        for j in range(i):
                            entry = conjugate(splat(inverse[b, 0, f, 0, i, j]))
                            y = add_product(y, fetch(frames, (j, 0)), entry)
                        store(out, (b, i, f, chunk + n), size - n, y)
                        stash(white, (i, n), y)
                add_outer_products(sums, white, white, size, x, (b, f + 1, chunk))
            take_hermitian(covariances, (b, 0, f, t), sums, real(1 / max(stop - start, 1)))
            shares[t], is_used[t] = (stop - start) / max(edges[b, -1], 1), stop > start
        out[b, :, f, edges[b, -1] :] = 0

        level = floors[0] * total(energy).real / max(edges[b, -1], 1) + floors[1]
        _scaled_gram(noise[b, 0, f, 0], inverse[b, 0, f, 0], real(level))
        add_up(overall, (b, 0, f), block_parts, shares)
        add_to_blocks(block_parts, (b, 0, f), block_parts, is_used, noise_parts[b, 0, f])
        add_to_blocks(overall, (b, 0, f), overall, once, noise_parts[b, 0, f])


@compiled
def whiten_with_statistics_backward(
    first: int,
    last: int,
    for_x: ndarray,
    for_whitened: ndarray,
    for_covariances: ndarray,
    whitened: ndarray,
    inverse: ndarray,
    gains: ndarray,
    edges: ndarray,
) -> None:
    _, channels, bins, _ = whitened.shape
    frames, pulls = scratch(channels, WIDTH, whitened), scratch(channels, WIDTH, whitened)
    filters, zero = np.empty((channels, channels), whitened.dtype), splat(gains.dtype.type(0))
    for job in range(first, last):
        b, f = divmod(job, bins)
        for t in range(edges.shape[1] - 1):
            start, stop = edges[b, t], edges[b, t + 1]
            share = splat(gains.dtype.type(1 / max(stop - start, 1)))
            symmetrize(filters, for_covariances, (b, 0, f, t))
            for n in range(start, stop, WIDTH):
                for c in range(channels):
                    prefetch(whitened, (b, c, f + 1, n))
                    stash(frames, (c, 0), load(whitened, (b, c, f, n), stop - n))
                for i in range(channels):
                    prefetch(for_whitened, (b, i, f + 1, n))
                    direct = load(for_whitened, (b, i, f, n), stop - n)
                    stash(pulls, (i, 0), add(direct, scale(filtered(frames, filters, i), share)))
                gain = load(gains, (b, n), stop - n)
                for j in range(channels):
                    y = zero
                    for i in range(j, channels):
                        y = add_product(y, fetch(pulls, (i, 0)), splat(inverse[b, 0, f, 0, i, j]))
                    store(for_x, (b, j, f, n), stop - n, scale(y, gain))
        for_x[b, :, f, edges[b, -1] :] = 0


@inlined
def _scaled_gram(out: ndarray, lower: ndarray, gain: float) -> None:
    """gain · AAᴴ, for a lower triangle A."""
    for i in range(len(out)):
        for j in range(i + 1):
            entry = out.dtype.type(0)
            for k in range(j + 1):
                entry += lower[i, k] * lower[j, k].conjugate()
            out[j, i], out[i, j] = gain * entry.conjugate(), gain * entry
