"""The delayed copies z of one bin's channels, and the two large products that WPE takes of them.

The copies are never stacked. A history holds each channel once, after as many zeros as the longest
delay, and a row of z is a place in it. The parts of x = a + ib lie apart, in four planes: a, b,
a + b and a − b. So a product needs no shuffles, and a `Lanes` holds two vectors of real numbers.
"""

from typing import Any

import numpy as np
from numpy import ndarray, uint64

from torchdiva.kernels.cpu.compiler import compiled, inlined
from torchdiva.kernels.cpu.lanes import (
    WIDTH,
    add,
    add_product,
    add_totals,
    fetch,
    joined,
    load,
    scale,
    splat,
    stash,
    store,
)
from torchdiva.kernels.cpu.tiles import scratch

# Each plane is the real part of x times the conjugate of one of these.
PLANES = (1 + 0j, 1j, 1 + 1j, 1 - 1j)
# Frames summed at a time: few enough to fit the cache and to keep rounding errors small.
CHUNK = 512
# The frames in a `Lanes`.
PAIR = 2 * WIDTH
# A product sums so many `Lanes` at a time, which fills the registers.
GROUP = 6


@inlined
def padded(frames: int) -> int:
    return -(-frames // PAIR) * PAIR


@compiled
def new_history(x: ndarray, reach: int) -> ndarray:
    """(plane, channel, frame). One more channel stays zero, for the taps that are not in use."""
    shape = len(PLANES), x.shape[1] + 1, padded(reach) + padded(x.shape[3])
    return scratch(shape[0] * shape[1], shape[2], x.real).reshape(shape)


@compiled
def remember(history: ndarray, x: ndarray, gains: ndarray, b: int, f: int, length: int) -> None:
    """Take in so many frames of a bin, each times its gain. Zeros take the place of the others."""
    now = history.shape[2] - padded(x.shape[3])
    for c in range(x.shape[1]):
        for n in range(0, padded(length), WIDTH):
            frames = scale(load(x, (b, c, f, n), length - n), load(gains, (n,), length - n))
            for plane in range(len(PLANES)):
                turn = splat(x.dtype.type(PLANES[plane]))
                values = add_product(splat(x.dtype.type(0)), frames, turn)
                store(history, (plane, c, now + n), WIDTH, values)


@compiled
def locate(history: ndarray, taps: ndarray, frames: int) -> ndarray:
    """Where in a plane each row of z begins, then each channel of x, and then rows of zeros."""
    _, channels, size = history.shape
    starts = np.empty(len(taps) + channels + GROUP, np.intp)
    for r in range(len(starts)):
        channel, lag = (taps[r, 0], taps[r, 1]) if r < len(taps) else (r - len(taps), 0)
        starts[r] = min(channel + 1, channels) * size - padded(frames) - lag
    return starts


@compiled
def measure(history: ndarray, starts: ndarray, rows: int, weights: ndarray, length: int) -> ndarray:
    """The three real matrices from which `entry` takes Σ r z zᴴ, for so many rows.

    They are Σ r a aᵀ, Σ r b bᵀ and Σ r (a + b)(a − b)ᵀ, where a complex product would take four.
    Two rows of their lower triangles lie interleaved.
    """
    planes = history.reshape(len(PLANES), -1)
    sums = np.zeros((3, rows // 2 + 1, 2 * (rows + GROUP)), history.dtype)
    columns = scratch(GROUP, CHUNK, history).reshape(-1)
    for chunk in range(0, length, CHUNK):
        size = min(CHUNK, length - chunk)
        for part, (left, right) in enumerate(((0, 0), (1, 1), (2, 3))):
            for j in range(0, rows, GROUP):
                for n in range(0, size, WIDTH):
                    weight = load(weights, (chunk + n,), size - n)
                    for k in range(GROUP):
                        frames = load(planes, (right, starts[j + k] + chunk + n), WIDTH)
                        store(columns, (GROUP * n + k * WIDTH,), WIDTH, scale(frames, weight))
                for i in range(j, rows, 2):
                    one, other = starts[i] + chunk, starts[i + 1] + chunk
                    group = _zeros(history)
                    for n in range(0, size, WIDTH):
                        z = load(planes, (left, one + n), WIDTH)
                        z = joined(z, load(planes, (left, other + n), WIDTH))
                        group = _add_scaled(group, z, _vectors(columns, GROUP * n))
                    add_totals(sums, (part, i // 2, 2 * j), group[0], group[1])
                    add_totals(sums, (part, i // 2, 2 * j + 4), group[2], group[3])
                    add_totals(sums, (part, i // 2, 2 * j + 8), group[4], group[5])
    return sums


@inlined
def entry(sums: ndarray, i: int, j: int) -> tuple[float, float]:
    """The real and imaginary parts of Σ r z zᴴ, below the diagonal."""
    row, column = uint64(i // 2), uint64(2 * j + i % 2)
    aa, bb = sums[0, row, column], sums[1, row, column]
    return aa + bb, sums[2, row, column] - aa + bb


@inlined
def new_outputs(count: int, x: ndarray) -> ndarray:
    """For `apply`: the real and the imaginary part of each output, in turns."""
    return scratch(-(-2 * count // GROUP) * GROUP, padded(x.shape[3]), x.real)


@compiled
def apply(out: ndarray, filters: ndarray, history: ndarray, starts: ndarray, length: int) -> None:
    """The outputs wᴴz of filters of shape (output, row)."""
    count, rows = filters.shape
    gains, places = np.zeros((2 * rows, len(out)), out.dtype), np.empty(2 * rows, np.intp)
    for r in range(rows):
        places[2 * r], places[2 * r + 1] = starts[r], starts[r] + history[0].size
        for s in range(count):
            w = filters[s, r]
            gains[2 * r, 2 * s], gains[2 * r, 2 * s + 1] = w.real, -w.imag
            gains[2 * r + 1, 2 * s], gains[2 * r + 1, 2 * s + 1] = w.imag, w.real
    for n in range(0, length, PAIR):
        for s in range(0, len(out), GROUP):
            group = _zeros(out)
            for k in range(2 * rows):
                group = _add_scaled(
                    group, fetch(history, (0, 0, places[k] + n)), _numbers(gains, k, s)
                )
            for k in range(GROUP):
                stash(out, (s + k, n), group[k])


@inlined
def output(outputs: ndarray, s: int, n: int) -> Any:
    """One of them, as complex numbers."""
    return joined(load(outputs, (2 * s, n), WIDTH), load(outputs, (2 * s + 1, n), WIDTH))


@inlined
def _zeros(like: ndarray) -> Any:
    zero = splat(like.dtype.type(0))
    return zero, zero, zero, zero, zero, zero


@inlined
def _add_scaled(sums: Any, lanes: Any, gains: Any) -> Any:
    return (
        add(sums[0], scale(lanes, gains[0])),
        add(sums[1], scale(lanes, gains[1])),
        add(sums[2], scale(lanes, gains[2])),
        add(sums[3], scale(lanes, gains[3])),
        add(sums[4], scale(lanes, gains[4])),
        add(sums[5], scale(lanes, gains[5])),
    )


@inlined
def _vectors(array: ndarray, start: int) -> Any:
    return (
        load(array, (start,), WIDTH),
        load(array, (start + WIDTH,), WIDTH),
        load(array, (start + 2 * WIDTH,), WIDTH),
        load(array, (start + 3 * WIDTH,), WIDTH),
        load(array, (start + 4 * WIDTH,), WIDTH),
        load(array, (start + 5 * WIDTH,), WIDTH),
    )


@inlined
def _numbers(matrix: ndarray, i: int, j: int) -> Any:
    return (
        splat(matrix[i, j]),
        splat(matrix[i, j + 1]),
        splat(matrix[i, j + 2]),
        splat(matrix[i, j + 3]),
        splat(matrix[i, j + 4]),
        splat(matrix[i, j + 5]),
    )
