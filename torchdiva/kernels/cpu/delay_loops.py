"""The passes over delayed copies of the data, for the CPU. `reference` says what each one computes.

Jobs are as in `frame_loops`. The copies are never stacked: they are read from one bin's channels.
"""

import numpy as np
from numpy import ndarray

from torchdiva.kernels.cpu import history as past
from torchdiva.kernels.cpu.compiler import compiled, inlined
from torchdiva.kernels.cpu.lanes import (
    WIDTH,
    add_product,
    conjugate,
    fetch,
    load,
    splat,
    stash,
    store,
    total,
)
from torchdiva.kernels.cpu.tiles import scratch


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
    history, ones = past.new_history(x, taps.max()), np.ones(x.shape[3], weights.dtype)
    for job in range(first, last):
        b, f = divmod(job, x.shape[2])
        starts, matrix = past.locate(history, taps[b], x.shape[3]), out[b, 0, f, 0]
        past.remember(history, x, ones, b, f, lengths[b])
        sums = past.measure(history, starts, len(matrix), weights[b, 0, f], lengths[b])
        for i in range(len(matrix)):
            matrix[i, i] = past.entry(sums, i, i)[0]
            for j in range(i):
                real, imag = past.entry(sums, i, j)
                matrix[i, j], matrix[j, i] = complex(real, imag), complex(real, -imag)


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
    history, outputs = past.new_history(x, taps.max()), past.new_outputs(out.shape[1], x)
    ones = np.ones(x.shape[3], history.dtype)
    for job in range(first, last):
        b, f = divmod(job, x.shape[2])
        starts = past.locate(history, taps[b], x.shape[3])
        past.remember(history, x, ones, b, f, lengths[b])
        past.apply(outputs, filters[b, :, f, 0].copy(), history, starts, lengths[b])
        for s in range(out.shape[1]):
            for n in range(0, lengths[b], WIDTH):
                store(out, (b, s, f, n), lengths[b] - n, past.output(outputs, s, n))
        out[b, :, f, lengths[b] :] = 0


@compiled
def delayed_correlate(
    first: int, last: int, out: ndarray, x: ndarray, y: ndarray, taps: ndarray, lengths: ndarray
) -> None:
    _, sources, bins, _, rows = out.shape
    zero, reach = splat(x.dtype.type(0)), taps.max()
    history, outputs = np.zeros((x.shape[1] + 1, reach + x.shape[3]), x.dtype), _new_rows(y)
    for job in range(first, last):
        b, f = divmod(job, bins)
        _remember(history, x[b, :, f], reach)
        _stash_rows(outputs, y, b, f, lengths[b])
        for r in range(rows):
            channel, start = taps[b, r, 0], reach - taps[b, r, 1]
            for s0 in range(0, sources, 3):  # Three outputs share each load.
                s1, s2 = min(s0 + 1, sources - 1), min(s0 + 2, sources - 1)
                sum0 = sum1 = sum2 = zero
                for n in range(0, lengths[b], WIDTH):
                    frames = load(history, (channel, start + n), lengths[b] - n)
                    sum0 = add_product(sum0, frames, fetch(outputs, (s0, n)))
                    sum1 = add_product(sum1, frames, fetch(outputs, (s1, n)))
                    sum2 = add_product(sum2, frames, fetch(outputs, (s2, n)))
                out[b, s0, f, 0, r], out[b, s1, f, 0, r] = total(sum0), total(sum1)
                out[b, s2, f, 0, r] = total(sum2)


@compiled
def delayed_adjoint(
    first: int,
    last: int,
    out: ndarray,
    filters: ndarray,
    y: ndarray,
    taps: ndarray,
    lengths: ndarray,
) -> None:
    _, sources, bins, _, rows = filters.shape
    channels, reach = out.shape[1], taps.max()
    history, outputs = np.zeros((channels + 1, reach + y.shape[3]), y.dtype), _new_rows(y)
    for job in range(first, last):
        b, f = divmod(job, bins)
        history[:] = 0
        _stash_rows(outputs, y, b, f, lengths[b])
        for r in range(rows):
            for n in range(0, lengths[b], WIDTH):
                at = taps[b, r, 0], reach + n - taps[b, r, 1]
                sums = load(history, at, lengths[b] - n)
                for s in range(sources):
                    gain = conjugate(splat(filters[b, s, f, 0, r]))
                    sums = add_product(sums, fetch(outputs, (s, n)), gain)
                store(history, at, lengths[b] - n, sums)
        for c in range(channels):
            for n in range(out.shape[3]):
                out[b, c, f, n] = history[c, reach + n]


@inlined
def _new_rows(y: ndarray) -> ndarray:
    return scratch(y.shape[1], (y.shape[3] // WIDTH + 1) * WIDTH, y)


@inlined
def _stash_rows(rows: ndarray, y: ndarray, b: int, f: int, length: int) -> None:
    for s in range(y.shape[1]):
        for n in range(0, length, WIDTH):
            stash(rows, (s, n), load(y, (b, s, f, n), length - n))


@compiled
def _remember(history: ndarray, channels: ndarray, reach: int) -> None:
    """After `reach` zeros. The last row stays zero, for the taps that are not in use."""
    for c in range(channels.shape[0]):
        for n in range(channels.shape[1]):
            history[c, reach + n] = channels[c, n]
