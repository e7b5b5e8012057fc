"""The weighted correlation and its gradient, for the CPU. Jobs are as in `frame_loops`."""

from typing import Any

from numpy import ndarray

from torchdiva.kernels.cpu.compiler import compiled, inlined
from torchdiva.kernels.cpu.lanes import (
    WIDTH,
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
def weighted_correlation(
    first: int,
    last: int,
    out: ndarray,
    filters: ndarray,
    x: ndarray,
    weights: ndarray,
    edges: ndarray,
) -> None:
    _, sources, bins, blocks, channels = out.shape
    frames, sums = scratch(channels, WIDTH, x), scratch(channels, WIDTH, x)
    for job in range(first, last):
        b, f = divmod(job, bins)
        for s in range(sources):
            for t in range(blocks):
                start, stop = edges[b, t], edges[b, t + 1]
                share = splat(weights.dtype.type(1 / max(stop - start, 1)))
                for n in range(start, stop, WIDTH):
                    y = splat(x.dtype.type(0))
                    for c in range(channels):
                        prefetch(x, (b, c, f + 1, n))
                        values = load(x, (b, c, f, n), stop - n)
                        stash(frames, (c, 0), values)
                        y = add_product(y, values, splat(filters[b, s, f, t, c]))
                    y = scale(y, scale(load(weights, (b, s, f, n), stop - n), share))
                    for c in range(channels):
                        add_correlation(sums, c, fetch(frames, (c, 0)), y)
                take_totals(out, (b, s, f, t), sums)


@compiled
def weighted_correlation_backward(
    first: int,
    last: int,
    for_x: ndarray,
    for_filters: ndarray,
    for_weights: ndarray,
    gradient: ndarray,
    filters: ndarray,
    x: ndarray,
    weights: ndarray,
    edges: ndarray,
) -> None:
    _, sources, bins, blocks, channels = filters.shape
    frames, sums = scratch(channels, WIDTH, x), scratch(channels, WIDTH, x)
    zero = splat(x.dtype.type(0))
    for job in range(first, last):
        b, f = divmod(job, bins)
        for t in range(blocks):
            start, stop = edges[b, t], edges[b, t + 1]
            share = splat(weights.dtype.type(1 / max(stop - start, 1)))
            for s in range(sources):
                for n in range(start, stop, WIDTH):
                    y = h = zero  # wᴴx, and the same of the gradient.
                    for c in range(channels):
                        prefetch(x, (b, c, f + 1, n))
                        values = load(x, (b, c, f, n), stop - n)
                        stash(frames, (c, 0), values)
                        y = add_product(y, values, splat(filters[b, s, f, t, c]))
                        h = add_product(h, values, splat(gradient[b, s, f, t, c]))
                    overlap = scale(add_product(zero, y, h), share)
                    store(for_weights, (b, s, f, n), stop - n, overlap)
                    weight = scale(load(weights, (b, s, f, n), stop - n), share)
                    y, h = scale(y, weight), scale(h, weight)
                    for c in range(channels):
                        add_correlation(sums, c, fetch(frames, (c, 0)), h)
                        part = load(for_x, (b, c, f, n), stop - n) if s else zero
                        part = add_product(part, y, conjugate(splat(gradient[b, s, f, t, c])))
                        part = add_product(part, h, conjugate(splat(filters[b, s, f, t, c])))
                        store(for_x, (b, c, f, n), stop - n, part)
                take_totals(for_filters, (b, s, f, t), sums)
        for_x[b, :, f, edges[b, -1] :] = 0
        for_weights[b, :, f, edges[b, -1] :] = 0


@inlined
def add_correlation(sums: ndarray, channel: int, frames: Any, signal: Any) -> None:
    at = channel, 0
    stash(sums, at, add_product(fetch(sums, at), frames, signal))


@inlined
def take_totals(out: ndarray, where: tuple[int, int, int, int], sums: ndarray) -> None:
    """Fill the vector `out[where]` from the stashed `sums`, which are cleared."""
    b, s, f, t = where
    for c in range(len(sums)):
        out[b, s, f, t, c] = total(fetch(sums, (c, 0)))
        stash(sums, (c, 0), splat(sums.dtype.type(0)))
