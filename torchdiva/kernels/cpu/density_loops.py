"""The two terms of a Gaussian's density, for the CPU. `reference` says what each loop computes.

Jobs and operands are as in `matrix_loops`.
"""

import numpy as np
from numpy import ndarray

from torchdiva.kernels.cpu.compiler import compiled
from torchdiva.kernels.cpu.lanes import WIDTH, add_product, load, prefetch, scale, splat, store
from torchdiva.kernels.cpu.matrix_loops import factorize
from torchdiva.kernels.cpu.tiles import get, new_tile, place, put, read_block


@compiled
def mahalanobis(
    first: int,
    last: int,
    out: ndarray,
    matrices: ndarray,
    x: ndarray,
    edges: ndarray,
    margin: tuple[float, float],
) -> None:
    """As ‖L⁻¹x‖² for the Cholesky factor L, which rounding cannot take below zero.

    The factors are found across bins, and then applied across the frames of each.
    """
    size, zero = x.shape[1], splat(out.dtype.type(0))
    lower, rows = new_tile(2 * size**2, out), new_tile(4 * size, out)
    for job in range(first, last):
        b, lowest = place(job, out.shape[2])
        for s in range(out.shape[1]):
            for t in range(edges.shape[1] - 1):
                read_block(lower, matrices, (b, s, lowest), t, size**2)
                factorize(lower, size, margin)
                stop = edges[b, t + 1]
                for lane in range(min(WIDTH, out.shape[2] - lowest)):
                    f = lowest + lane
                    # Two vectors of frames side by side, since a row must wait for the one before.
                    for n in range(edges[b, t], stop, 2 * WIDTH):
                        m = min(n + WIDTH, stop)
                        early_sum = late_sum = zero
                        for i in range(size):
                            prefetch(x, (b, i, f + 1, n))
                            prefetch(x, (b, i, f + 1, m))
                            early = load(x, (b, i, f, n), stop - n)
                            late = load(x, (b, i, f, m), stop - m)
                            for j in range(i):
                                at = 2 * (i * size + j)
                                gain = splat(complex(-lower[at, lane], lower[at + 1, lane]))
                                early = add_product(early, get(rows, 2 * j), gain)
                                late = add_product(late, get(rows, 2 * j + 1), gain)
                            gain = splat(lower[2 * (i * size + i), lane])
                            early, late = scale(early, gain), scale(late, gain)
                            put(rows, 2 * i, early)
                            put(rows, 2 * i + 1, late)
                            early_sum = add_product(early_sum, early, early)
                            late_sum = add_product(late_sum, late, late)
                        store(out, (b, s, f, n), stop - n, early_sum)
                        store(out, (b, s, f, m), stop - m, late_sum)
        out[b, :, lowest : lowest + WIDTH, edges[b, -1] :] = 0


@compiled
def log_determinant(
    first: int, last: int, out: ndarray, matrices: ndarray, size: int, margin: tuple[float, float]
) -> None:
    lower = new_tile(2 * size**2, out)
    for job in range(first, last):
        b, f = place(job, out.shape[2])
        for s in range(out.shape[1]):
            for t in range(out.shape[3]):
                read_block(lower, matrices, (b, s, f), t, size**2)
                factorize(lower, size, margin)
                for lane in range(min(WIDTH, out.shape[2] - f)):
                    total = 0.0
                    for i in range(size):
                        total -= 2 * np.log(lower[2 * (i * size + i), lane])
                    out[b, s, f + lane, t] = total
