"""The two terms of a Gaussian's density, for the CPU. `plain` says what each loop computes.

Each fills `out` for the jobs from `first` up to `last`. A job is one bin of one item.
"""

import numpy as np
from numpy import ndarray

from torchdiva.kernels.compiler import compiled
from torchdiva.kernels.lanes import WIDTH, add_product, fetch, load, scale, splat, stash, store
from torchdiva.kernels.matrix_loops import _factor

# Frames substituted side by side, since each row must wait for the one before it.
PAIR = 2 * WIDTH


@compiled
def distances(
    first: int,
    last: int,
    out: ndarray,
    matrices: ndarray,
    x: ndarray,
    edges: ndarray,
    margin: ndarray,
) -> None:
    """As ‖L⁻¹x‖² for the Cholesky factor L, which rounding cannot take below zero."""
    _, sources, bins, blocks, size, _ = matrices.shape
    zero = splat(x.dtype.type(0))
    lower, reciprocals = np.empty((size, size), x.dtype), np.empty(size, margin.dtype)
    rows = np.empty((size, PAIR), x.dtype)
    for job in range(first, last):
        b, f = divmod(job, bins)
        for s in range(sources):
            for t in range(blocks):
                _factor(lower, reciprocals, matrices[b, s, f, t], margin)
                stop = edges[b, t + 1]
                for n in range(edges[b, t], stop, PAIR):
                    m = min(n + WIDTH, stop)
                    early_sum = late_sum = zero
                    for i in range(size):
                        early = load(x, (b, i, f, n), stop - n)
                        late = load(x, (b, i, f, m), stop - m)
                        for j in range(i):
                            gain = splat(-lower[i, j].conjugate())
                            early = add_product(early, fetch(rows, (j, 0)), gain)
                            late = add_product(late, fetch(rows, (j, WIDTH)), gain)
                        gain = splat(x.dtype.type(reciprocals[i]))
                        early, late = scale(early, gain), scale(late, gain)
                        stash(rows, (i, 0), early)
                        stash(rows, (i, WIDTH), late)
                        early_sum = add_product(early_sum, early, early)
                        late_sum = add_product(late_sum, late, late)
                    store(out, (b, s, f, n), stop - n, early_sum)
                    store(out, (b, s, f, m), stop - m, late_sum)
        out[b, :, f, edges[b, -1] :] = 0


@compiled
def log_determinant(
    first: int, last: int, out: ndarray, matrices: ndarray, margin: ndarray
) -> None:
    _, sources, bins, blocks, size, _ = matrices.shape
    lower, reciprocals = np.empty((size, size), matrices.dtype), np.empty(size, margin.dtype)
    for job in range(first, last):
        b, f = divmod(job, bins)
        for s in range(sources):
            for t in range(blocks):
                _factor(lower, reciprocals, matrices[b, s, f, t], margin)
                total = 0.0
                for i in range(size):
                    total -= 2 * np.log(reciprocals[i])
                out[b, s, f, t] = total
