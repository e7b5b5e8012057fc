"""The delayed copies z of one bin's channels, and the two large products that WPE takes of them.

The copies are never stacked. A history holds each channel once, after as many zeros as the longest
delay, and a row of z is a place in it. The parts of x = a + ib lie apart, in four planes: a, b,
a + b and a − b. So all of the work is in `products` of real matrices.
"""

from typing import Any

import numpy as np
from numpy import ndarray, uint64

from torchdiva.kernels.cpu.compiler import compiled, inlined
from torchdiva.kernels.cpu.lanes import (
    WIDTH,
    add_product,
    add_totals,
    joined,
    load,
    scale,
    splat,
    store,
)
from torchdiva.kernels.cpu.products import (
    GROUP,
    PAIR,
    add_scaled,
    mix,
    new_group,
    round_up,
    vectors,
)
from torchdiva.kernels.cpu.tiles import scratch

# Each plane is the real part of x times the conjugate of one of these.
PLANES = (1 + 0j, 1j, 1 + 1j, 1 - 1j)
# Frames summed at a time: few enough to fit the cache and to keep rounding errors small.
CHUNK = 512


@compiled
def new_history(x: ndarray, reach: int) -> ndarray:
    """(plane, channel, frame). One more channel stays zero, for the taps that are not in use."""
    shape = len(PLANES), x.shape[1] + 1, round_up(reach, PAIR) + round_up(x.shape[3], PAIR)
    return scratch(shape[0] * shape[1], shape[2], x.real).reshape(shape)


@compiled
def remember(history: ndarray, x: ndarray, gains: ndarray, b: int, f: int, length: int) -> None:
    """Take in so many frames of a bin, each times its gain. Zeros take the place of the others."""
    now = history.shape[2] - round_up(x.shape[3], PAIR)
    for c in range(x.shape[1]):
        for n in range(0, round_up(length, PAIR), WIDTH):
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
        starts[r] = min(channel + 1, channels) * size - round_up(frames, PAIR) - lag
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
                    group = new_group(history)
                    for n in range(0, size, WIDTH):
                        z = load(planes, (left, one + n), WIDTH)
                        z = joined(z, load(planes, (left, other + n), WIDTH))
                        group = add_scaled(group, z, vectors(columns, GROUP * n))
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
    return scratch(round_up(2 * count, GROUP), round_up(x.shape[3], PAIR), x.real)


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
    mix(out, gains, history.reshape(-1), places, length)


@inlined
def output(outputs: ndarray, s: int, n: int) -> Any:
    """One of them, as complex numbers."""
    return joined(load(outputs, (2 * s, n), WIDTH), load(outputs, (2 * s + 1, n), WIDTH))
