"""Weighted sums of the blocks' statistics, for the CPU. `plain` says what each loop computes.

Jobs and operands are as in `matrix_loops`. No tile is needed, since all entries are treated alike.
"""

import numpy as np
from numpy import ndarray, uint64

from torchdiva.kernels.compiler import compiled, inlined
from torchdiva.kernels.lanes import WIDTH, add, load, prefetch, scale, splat, store, total
from torchdiva.kernels.tiles import place


@compiled
def combine(first: int, last: int, out: ndarray, parts: ndarray, coefficients: ndarray) -> None:
    _, sources, bins, _ = out.shape
    for job in range(first, last):
        b, lowest = place(job, bins)
        for s in range(sources):
            for f in range(lowest, min(lowest + WIDTH, bins)):
                _add_up(out, (b, s, f), parts, coefficients[b, s, f])


@compiled
def balance(
    first: int,
    last: int,
    out: ndarray,
    parts: ndarray,
    vectors: ndarray,
    shares: ndarray,
    floors: tuple[float, float],
) -> None:
    """A form is the sum over the products of Aᵗ's real numbers with those of w wᴴ."""
    _, sources, bins, size = out.shape
    real, channels, blocks = out.dtype.type, vectors.shape[3] // 2, shares.shape[1]
    outer, gains = np.empty(size, out.dtype), np.empty(blocks, out.dtype)
    for job in range(first, last):
        b, lowest = place(job, bins)
        for s in range(sources):
            shared = min(s, parts.shape[1] - 1)
            for f in range(lowest, min(lowest + WIDTH, bins)):
                _outer(outer, vectors[b, s, f], channels)
                mean = real(0)
                for t in range(blocks):
                    sums = splat(real(0))
                    for k in range(0, size, WIDTH):
                        prefetch(parts, (b, shared, f + 1, t * size + k))
                        entries = load(parts, (b, shared, f, t * size + k), size - k)
                        sums = add(sums, scale(entries, load(outer, (k,), size - k)))
                    gains[t] = np.maximum(total(sums).real, real(0))
                    mean += shares[b, t] * gains[t]
                for t in range(blocks):
                    gains[t] = shares[b, t] / (gains[t] + real(floors[0]) * mean + real(floors[1]))
                _add_up(out, (b, s, f), parts, gains)


@inlined
def _outer(out: ndarray, w: ndarray, size: int) -> None:
    for i in range(uint64(size)):
        for j in range(uint64(size)):
            at, one = uint64(2) * (i * uint64(size) + j), uint64(1)
            a, b, c, d = w[i + i], w[i + i + one], w[j + j], w[j + j + one]
            out[at], out[at + one] = a * c + b * d, b * c - a * d


@inlined
def _add_up(out: ndarray, where: tuple[int, int, int], parts: ndarray, gains: ndarray) -> None:
    (b, s, f), size = where, out.shape[3]
    shared = min(s, parts.shape[1] - 1)
    for k in range(0, size, WIDTH):
        sums = splat(out.dtype.type(0))
        for t in range(len(gains)):
            entries = load(parts, (b, shared, f, t * size + k), size - k)
            sums = add(sums, scale(entries, splat(gains[t])))
        store(out, (b, s, f, k), size - k, sums)


@compiled
def add_scaled(
    first: int, last: int, out: ndarray, parts: ndarray, coefficients: ndarray, others: ndarray
) -> None:
    bins, size = others.shape[2:]
    for job in range(first, last):
        b, lowest = place(job, bins)
        for s in range(out.shape[1]):
            for f in range(lowest, min(lowest + WIDTH, bins)):
                for t in range(coefficients.shape[3]):
                    for k in range(0, size, WIDTH):
                        at, gain = (b, s, f, t * size + k), splat(coefficients[b, s, f, t])
                        added = scale(load(others, (b, 0, f, k), size - k), gain)
                        store(out, at, size - k, add(load(parts, at, size - k), added))


@compiled
def with_neighbours(
    first: int, last: int, out: ndarray, parts: ndarray, blocks: int, weight: float
) -> None:
    bins, size, gain = out.shape[2], out.shape[3] // blocks, splat(out.dtype.type(weight))
    for job in range(first, last):
        b, lowest = place(job, bins)
        for s in range(out.shape[1]):
            for f in range(lowest, min(lowest + WIDTH, bins)):
                for k in range(0, size, WIDTH):
                    before, own = splat(out.dtype.type(0)), load(parts, (b, s, f, k), size - k)
                    for t in range(1, blocks + 1):
                        after = load(parts, (b, s, f, t * size + k), (size - k) * (t < blocks))
                        sums = add(own, scale(add(before, after), gain))
                        store(out, (b, s, f, (t - 1) * size + k), size - k, sums)
                        before, own = own, after
