"""All iterations of WPE, for the CPU. `wpe.subtract_late` defines it.

A job is one tile of bins of one item, so its signals and statistics never leave the cache. The
products take one bin at a time, and the normal equations are solved for all of the tile at once.
"""

import numpy as np
from numpy import ndarray

from torchdiva.kernels.cpu import history as past
from torchdiva.kernels.cpu.compiler import compiled
from torchdiva.kernels.cpu.lanes import (
    WIDTH,
    add,
    add_product,
    joined,
    load,
    negate,
    reciprocal,
    scale,
    splat,
    store,
    total,
)
from torchdiva.kernels.cpu.matrix_loops import factorize, substitute, substitute_back
from torchdiva.kernels.cpu.tiles import new_tile, place


@compiled
def subtract_late(
    first: int,
    last: int,
    out: ndarray,
    target: ndarray,
    gains: ndarray,
    x: ndarray,
    scales: ndarray,
    taps: ndarray,
    lengths: ndarray,
    iterations: int,
    floors: tuple[float, float],
    loads: tuple[float, float],
    margin: tuple[float, float],
) -> None:
    """`floors` and `loads` are each a share and a constant."""
    (_, channels, bins, frames), most = x.shape, taps.shape[1]
    history, late = past.new_history(x, taps.max()), past.new_outputs(channels, x)
    matrix, sides = new_tile(2 * most**2, late), new_tile(2 * most * channels, late)
    for job in range(first, last):
        b, f = place(job, bins)
        rows, length = most, lengths[b]
        while rows and taps[b, rows - 1, 0] == channels:  # The last ones may not be in use.
            rows -= 1
        starts = past.locate(history, taps[b, :rows], frames)
        for iteration in range(iterations + 1):
            for lane in range(min(WIDTH, bins - f)):
                past.remember(history, x, scales[b], b, f + lane, length)
                if iteration == 0:
                    late[:] = 0
                else:
                    past.apply(late, _filters(sides, lane, x, rows), history, starts, length)
                if iteration == iterations:
                    _subtract(out, target, gains, late, b, f + lane, length)
                else:
                    weights = _weigh(history, starts[rows:], late, channels, length, floors)
                    sums = past.measure(history, starts, rows + channels, weights, length)
                    _put_equations(matrix, sides, lane, sums, rows, channels, loads)
            if iteration < iterations:
                factorize(matrix, rows, margin)
                substitute(sides, matrix, rows, channels)
                substitute_back(sides, matrix, rows, channels)


@compiled
def _weigh(
    history: ndarray,
    starts: ndarray,
    late: ndarray,
    channels: int,
    length: int,
    floors: tuple[float, float],
) -> ndarray:
    real, weights = late.dtype.type, np.empty(length, late.dtype)
    sums = splat(real(0))
    for n in range(0, length, WIDTH):
        power = splat(real(0))
        for c in range(channels):
            at = starts[c] + n
            x = joined(load(history, (0, 0, at), WIDTH), load(history, (1, 0, at), WIDTH))
            y = add(x, negate(past.output(late, c, n)))
            power = add_product(power, y, y)
        store(weights, (n,), length - n, power)
        sums = add(sums, load(weights, (n,), length - n))
    floor = splat(real(floors[0] * total(sums).real / max(length, 1) + floors[1]))
    for n in range(0, length, WIDTH):
        store(weights, (n,), length - n, reciprocal(add(load(weights, (n,), length - n), floor)))
    return weights


@compiled
def _put_equations(
    matrix: ndarray,
    sides: ndarray,
    lane: int,
    sums: ndarray,
    rows: int,
    channels: int,
    loads: tuple[float, float],
) -> None:
    """Σ r z zᴴ with its diagonal loaded, and Σ r z xᴴ."""
    for i in range(rows):
        for j in range(i):
            at = 2 * (i * rows + j)
            matrix[at, lane], matrix[at + 1, lane] = past.entry(sums, i, j)
        at, power = 2 * (i * rows + i), past.entry(sums, i, i)[0]
        matrix[at, lane], matrix[at + 1, lane] = power + max(loads[0] * power, loads[1]), 0
        for c in range(channels):
            at, (real, imag) = 2 * (i * channels + c), past.entry(sums, rows + c, i)
            sides[at, lane], sides[at + 1, lane] = real, -imag


@compiled
def _filters(sides: ndarray, lane: int, x: ndarray, rows: int) -> ndarray:
    filters = np.empty((x.shape[1], rows), x.dtype)
    for i in range(rows):
        for c in range(len(filters)):
            at = 2 * (i * len(filters) + c)
            filters[c, i] = complex(sides[at, lane], sides[at + 1, lane])
    return filters


@compiled
def _subtract(
    out: ndarray, target: ndarray, gains: ndarray, late: ndarray, b: int, f: int, length: int
) -> None:
    for c in range(out.shape[1]):
        for n in range(0, length, WIDTH):
            removed = scale(past.output(late, c, n), load(gains, (b, c, n), length - n))
            y = add(load(target, (b, c, f, n), length - n), negate(removed))
            store(out, (b, c, f, n), length - n, y)
    out[b, :, f, length:] = 0
