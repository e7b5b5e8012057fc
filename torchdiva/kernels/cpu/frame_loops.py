"""The passes over the data, for the CPU. `reference` says what each one computes.

Each fills `out` for the jobs from `first` up to `last`. A job is one bin of one item, whose frames
stay in the nearest cache for as long as the job needs them.
"""

import numpy as np
from numpy import ndarray

from torchdiva.kernels.cpu.compiler import compiled
from torchdiva.kernels.cpu.lanes import (
    WIDTH,
    add,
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
from torchdiva.kernels.cpu.tiles import scratch


@compiled
def take_bins(first: int, last: int, out: ndarray, x: ndarray, index: ndarray) -> None:
    """A job is one channel of one item."""
    _, channels, count, frames = out.shape
    for job in range(first, last):
        b, c = divmod(job, channels)
        for k in range(count):
            ahead = index[b, min(k + 1, count - 1)]
            for n in range(0, frames, WIDTH):
                prefetch(x, (b, c, ahead, n))
                store(out, (b, c, k, n), frames - n, load(x, (b, c, index[b, k], n), frames - n))


@compiled
def project(
    first: int, last: int, out: ndarray, filters: ndarray, x: ndarray, edges: ndarray
) -> None:
    """Write the outputs to a complex `out`, or their power to a real one."""
    _, sources, bins, blocks, channels = filters.shape
    zero = splat(x.dtype.type(0))
    frames = scratch(channels, WIDTH, x)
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
def crossfade(
    first: int, last: int, out: ndarray, knots: ndarray, x: ndarray, edges: ndarray
) -> None:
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
                        prefetch(x, (b, c, f + 1, n))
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
def block_sums(first: int, last: int, out: ndarray, signal: ndarray, edges: ndarray) -> None:
    _, sources, bins, blocks = out.shape
    for job in range(first, last):
        b, f = divmod(job, bins)
        for s in range(sources):
            for t in range(blocks):
                sums, stop = splat(out.dtype.type(0)), edges[b, t + 1]
                for n in range(edges[b, t], stop, WIDTH):
                    sums = add(sums, load(signal, (b, s, f, n), stop - n))
                out[b, s, f, t] = total(sums).real
