"""Between the bins and the bands of a network, for the CPU. `corrections` defines them."""

import numpy as np
from numpy import ndarray

from torchdiva.kernels.cpu.compiler import compiled
from torchdiva.kernels.cpu.lanes import (
    WIDTH,
    add,
    load,
    negate,
    prefetch,
    reciprocal,
    scale,
    splat,
    store,
)
from torchdiva.kernels.cpu.logarithm import log

# The frames of one job of `summarize`.
STRETCH = 256


@compiled
def summarize(
    first: int,
    last: int,
    out: ndarray,
    source_levels: ndarray,
    rest_levels: ndarray,
    shares: ndarray,
    source: ndarray,
    rest: ndarray,
    floor: float,
) -> None:
    """A job is one stretch of one item."""
    (_, bins, frames), below = source.shape, _lower_bands(shares)
    least = splat(out.dtype.type(floor))
    for job in range(first, last):
        b, stretch = divmod(job, -(-frames // STRETCH))
        start, stop = stretch * STRETCH, min((stretch + 1) * STRETCH, frames)
        out[b, :, :, start:stop] = 0
        for f in range(bins):
            band = below[f]
            gains = splat(shares[f, band]), splat(shares[f, band + 1])
            for n in range(start, stop, WIDTH):
                prefetch(source, (b, f + 1, n))
                prefetch(rest, (b, f + 1, n))
                one, other = load(source, (b, f, n), stop - n), load(rest, (b, f, n), stop - n)
                raised = add(one, least), add(other, least)
                levels = log(raised[0]), log(raised[1])
                presence = scale(raised[0], reciprocal(add(*raised)))
                store(source_levels, (b, f, n), stop - n, levels[0])
                store(rest_levels, (b, f, n), stop - n, levels[1])
                for k, value in enumerate((levels[0], levels[1], one, other, presence)):
                    for side in range(2):
                        at = b, k, band + side, n
                        sums = add(load(out, at, stop - n), scale(value, gains[side]))
                        store(out, at, stop - n, sums)
        for k in (2, 3):
            for band in range(out.shape[2]):
                for n in range(start, stop, WIDTH):
                    at = b, k, band, n
                    store(out, at, stop - n, log(add(load(out, at, stop - n), least)))


@compiled
def modulate(
    first: int,
    last: int,
    out: ndarray,
    source: ndarray,
    rest: ndarray,
    spread: ndarray,
    summary: ndarray,
    terms: ndarray,
) -> None:
    """A job is one bin of one item."""
    (_, bins, frames), below = out.shape, _lower_bands(spread)
    for job in range(first, last):
        b, f = divmod(job, bins)
        for n in range(0, frames, WIDTH):
            sums, count = splat(out.dtype.type(0)), frames - n
            levels = load(source, (b, f, n), count), load(rest, (b, f, n), count)
            for band in (below[f], below[f] + 1):
                value = load(terms, (b, 0, band, n), count)
                for k in range(2):
                    detail = add(levels[k], negate(load(summary, (b, k, band, n), count)))
                    value = add(value, scale(detail, load(terms, (b, k + 1, band, n), count)))
                sums = add(sums, scale(value, splat(spread[f, band])))
            store(out, (b, f, n), count, sums)


@compiled
def _lower_bands(shares: ndarray) -> ndarray:
    """The first of the two bands that each bin has a share in."""
    below = np.zeros(len(shares), np.intp)
    for f in range(len(shares)):
        while below[f] < shares.shape[1] - 2 and shares[f, below[f]] == 0:
            below[f] += 1
    return below
