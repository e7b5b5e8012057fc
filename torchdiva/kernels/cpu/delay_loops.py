"""The passes over delayed copies of the data, for the CPU. `reference` says what each one computes.

Jobs are as in `frame_loops`. The copies are never stacked: they are read from one bin's channels.
"""

import numpy as np
from numpy import ndarray

from torchdiva.kernels.cpu.compiler import compiled
from torchdiva.kernels.cpu.covariance_loops import (
    CHUNK,
    add_outer_products,
    new_sums,
    take_hermitian,
)
from torchdiva.kernels.cpu.lanes import WIDTH, add_product, load, scale, splat, stash, store


@compiled
def delayed_covariance(
    first: int,
    last: int,
    out: ndarray,
    x: ndarray,
    weights: ndarray,
    taps: ndarray,
    lengths: ndarray,
) -> None:
    bins, rows, reach = x.shape[2], taps.shape[1], taps.max()
    history = np.zeros((x.shape[1] + 1, reach + x.shape[3]), x.dtype)
    bare, weighted, sums = new_sums(rows, x)
    for job in range(first, last):
        b, f = divmod(job, bins)
        _remember(history, x[b, :, f], reach)
        for chunk in range(0, lengths[b], CHUNK):
            size = min(CHUNK, lengths[b] - chunk)
            for r in range(rows):
                channel, start = taps[b, r, 0], reach + chunk - taps[b, r, 1]
                for n in range(0, size, WIDTH):
                    frames = load(history, (channel, start + n), size - n)
                    weight = load(weights, (b, 0, f, chunk + n), size - n)
                    stash(bare, (r, n), frames)
                    stash(weighted, (r, n), scale(frames, weight))
            add_outer_products(sums, weighted, bare, size, x, (b, f + 1, chunk))
        take_hermitian(out, (b, 0, f, 0), sums, weights.dtype.type(1))


@compiled
def delayed_project(
    first: int,
    last: int,
    out: ndarray,
    filters: ndarray,
    x: ndarray,
    taps: ndarray,
    lengths: ndarray,
) -> None:
    _, sources, bins, _, rows = filters.shape
    zero, reach = splat(x.dtype.type(0)), taps.max()
    history = np.zeros((x.shape[1] + 1, reach + x.shape[3]), x.dtype)
    for job in range(first, last):
        b, f = divmod(job, bins)
        _remember(history, x[b, :, f], reach)
        # Three outputs at a time share each load, and keep the multipliers busy.
        for s0 in range(0, sources, 3):
            s1, s2 = min(s0 + 1, sources - 1), min(s0 + 2, sources - 1)
            for n in range(0, lengths[b], WIDTH):
                y0 = y1 = y2 = zero
                count = lengths[b] - n
                for r in range(rows):
                    frames = load(history, (taps[b, r, 0], reach + n - taps[b, r, 1]), count)
                    y0 = add_product(y0, frames, splat(filters[b, s0, f, 0, r]))
                    y1 = add_product(y1, frames, splat(filters[b, s1, f, 0, r]))
                    y2 = add_product(y2, frames, splat(filters[b, s2, f, 0, r]))
                store(out, (b, s0, f, n), count, y0)
                store(out, (b, s1, f, n), count, y1)
                store(out, (b, s2, f, n), count, y2)
        out[b, :, f, lengths[b] :] = 0


@compiled
def _remember(history: ndarray, channels: ndarray, reach: int) -> None:
    """After `reach` zeros. The last row stays zero, for the taps that are not in use."""
    for c in range(channels.shape[0]):
        for n in range(channels.shape[1]):
            history[c, reach + n] = channels[c, n]
