"""The passes that measure how loud a signal is, for the CPU. Jobs are as in `frame_loops`."""

import numpy as np
from numpy import ndarray

from torchdiva.kernels.cpu.compiler import compiled, inlined
from torchdiva.kernels.cpu.lanes import WIDTH, add_product, load, prefetch, scale, splat, store


@compiled
def peak(first: int, last: int, out: ndarray, bits: ndarray, edges: ndarray) -> None:
    _, channels, bins, _ = bits.shape
    for job in range(first, last):
        b, f = divmod(job, bins)
        largest = bits.dtype.type(0)
        for c in range(channels):
            largest = _largest(largest, bits[b, c, f], edges[b, -1])
        out[b, f] = largest


@compiled
def energy(first: int, last: int, out: ndarray, x: ndarray, gains: ndarray, edges: ndarray) -> None:
    """A job is one channel of one item."""
    for job in range(first, last):
        b, c = divmod(job, x.shape[1])
        out[b, c, 0] = 0
        for f in range(x.shape[2]):
            _add_energy(out[b, c, 0], x, (b, c, f), gains[b], edges[b, -1])


@inlined
def _largest(largest: int, bits: ndarray, length: int) -> int:
    """The bits of real and imaginary parts order as their magnitudes do, with NaN on top."""
    magnitude = bits.dtype.type(np.iinfo(bits.dtype).max)
    for n in range(2 * length):
        largest = max(largest, bits.dtype.type(bits[n] & magnitude))
    return largest


@inlined
def _add_energy(
    sums: ndarray, x: ndarray, where: tuple[int, int, int], gain: float, length: int
) -> None:
    b, c, f = where
    for n in range(0, length, WIDTH):
        prefetch(x, (b, c, f + 2, n))
        y = scale(load(x, (b, c, f, n), length - n), splat(gain))
        store(sums, (n,), length - n, add_product(load(sums, (n,), length - n), y, y))
