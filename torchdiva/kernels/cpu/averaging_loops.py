"""The blocks' statistics, each over its own form, for the CPU. Jobs are as in `block_loops`."""

import numpy as np
from numpy import ndarray, uint64

from torchdiva.kernels.cpu.block_loops import add_up
from torchdiva.kernels.cpu.compiler import compiled, inlined
from torchdiva.kernels.cpu.lanes import WIDTH, add, load, prefetch, scale, splat, store, total
from torchdiva.kernels.cpu.tiles import place


@compiled
def normalized_average(
    first: int,
    last: int,
    out: ndarray,
    parts: ndarray,
    vectors: ndarray,
    shares: ndarray,
    floors: tuple[float, float],
) -> None:
    _, sources, bins, size = out.shape
    outer, scalars = np.empty(size, out.dtype), np.empty((2, shares.shape[1]), out.dtype)
    forms, divisors = scalars[0], scalars[1]
    for job in range(first, last):
        b, lowest = place(job, bins)
        for s in range(sources):
            for f in range(lowest, min(lowest + WIDTH, bins)):
                _outer(outer, vectors[b, s, f], vectors.shape[3] // 2)
                _overlaps(forms, parts, (b, s, f), outer)
                _floored(divisors, forms, shares[b], floors)
                for t in range(len(forms)):
                    forms[t] = shares[b, t] / divisors[t]
                add_up(out, (b, s, f), parts, forms)


@compiled
def normalized_average_backward(
    first: int,
    last: int,
    for_parts: ndarray,
    slopes: ndarray,
    gradient: ndarray,
    parts: ndarray,
    vectors: ndarray,
    shares: ndarray,
    floors: tuple[float, float],
) -> None:
    """The vectors' gradient is their product with the matrices that go to `slopes`."""
    (_, sources, bins, size), real = gradient.shape, gradient.dtype.type
    outer, blocks = np.empty(size, gradient.dtype), shares.shape[1]
    scalars = np.empty((3, blocks), gradient.dtype)
    forms, divisors, pulls = scalars[0], scalars[1], scalars[2]
    for job in range(first, last):
        b, lowest = place(job, bins)
        for s in range(sources):
            for f in range(lowest, min(lowest + WIDTH, bins)):
                _outer(outer, vectors[b, s, f], vectors.shape[3] // 2)
                _overlaps(forms, parts, (b, s, f), outer)
                _floored(divisors, forms, shares[b], floors)
                _overlaps(pulls, parts, (b, s, f), gradient[b, s, f])
                for_mean = real(0)
                for t in range(blocks):
                    pulls[t] = -pulls[t] / divisors[t] * (shares[b, t] / divisors[t])
                    for_mean += real(floors[0]) * pulls[t]
                for t in range(blocks):
                    pull = real(0) if forms[t] < 0 else pulls[t] + shares[b, t] * for_mean
                    pulls[t], gain = pull + pull, splat(shares[b, t] / divisors[t])
                    for k in range(0, size, WIDTH):
                        own = scale(load(gradient, (b, s, f, k), size - k), gain)
                        entries = add(own, scale(load(outer, (k,), size - k), splat(pull)))
                        store(for_parts, (b, s, f, t * size + k), size - k, entries)
                add_up(slopes, (b, s, f), parts, pulls)


@inlined
def _overlaps(out: ndarray, parts: ndarray, where: tuple[int, int, int], other: ndarray) -> None:
    """Re tr(BᴴAᵗ), which is wᴴAᵗw for B = w wᴴ."""
    b, s, f, size = where[0], min(where[1], parts.shape[1] - 1), where[2], len(other)
    for t in range(len(out)):
        sums = splat(out.dtype.type(0))
        for k in range(0, size, WIDTH):
            prefetch(parts, (b, s, f + 1, t * size + k))
            entries = load(parts, (b, s, f, t * size + k), size - k)
            sums = add(sums, scale(entries, load(other, (k,), size - k)))
        out[t] = total(sums).real


@inlined
def _floored(out: ndarray, forms: ndarray, shares: ndarray, floors: tuple[float, float]) -> None:
    real = out.dtype.type
    mean = real(0)
    for t in range(len(out)):
        out[t] = np.maximum(forms[t], real(0))
        mean += shares[t] * out[t]
    for t in range(len(out)):
        out[t] += real(floors[0]) * mean + real(floors[1])


@inlined
def _outer(out: ndarray, w: ndarray, size: int) -> None:
    for i in range(uint64(size)):
        for j in range(uint64(size)):
            at, one = uint64(2) * (i * uint64(size) + j), uint64(1)
            a, b, c, d = w[i + i], w[i + i + one], w[j + j], w[j + j + one]
            out[at], out[at + one] = a * c + b * d, b * c - a * d
