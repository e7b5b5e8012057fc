"""The forms wᴴAw, and what is scaled by them, for the CPU. `reference` defines them.

Jobs and operands are as in `matrix_loops`.
"""

from typing import Any

from numpy import ndarray

from torchdiva.kernels.cpu.compiler import compiled, inlined
from torchdiva.kernels.cpu.lanes import (
    WIDTH,
    add,
    add_product,
    at_least,
    conjugate,
    inverse_root,
    scale,
    splat,
    store,
)
from torchdiva.kernels.cpu.tiles import get, new_tile, place, put, read_block, write, write_block


@compiled
def quadratic(
    first: int, last: int, out: ndarray, matrices: ndarray, vectors: ndarray, size: int
) -> None:
    matrix, vector = new_tile(2 * size**2, out), new_tile(2 * size, out)
    forms = new_tile(out.shape[3], out)
    for job in range(first, last):
        b, f = place(job, out.shape[2])
        for s in range(out.shape[1]):
            for t in range(out.shape[3]):
                read_block(matrix, matrices, (b, s, f), t, size**2)
                read_block(vector, vectors, (b, s, f), t, size)
                store(forms, (t, 0), WIDTH, _form(matrix, vector, size))
            write(out, (b, s, f), 0, out.shape[3], forms)


@compiled
def normalize(
    first: int, last: int, out: ndarray, matrices: ndarray, vectors: ndarray, least: float
) -> None:
    size, zero, floor = out.shape[3] // 2, splat(out.dtype.type(0)), splat(out.dtype.type(least))
    matrix, vector = new_tile(2 * size**2, out), new_tile(2 * size, out)
    for job in range(first, last):
        b, f = place(job, out.shape[2])
        for s in range(out.shape[1]):
            read_block(matrix, matrices, (b, s, f), 0, size**2)
            read_block(vector, vectors, (b, s, f), 0, size)
            gain = inverse_root(add(at_least(_form(matrix, vector, size), zero), floor))
            for i in range(size):
                put(vector, i, scale(get(vector, i), gain))
            write_block(out, (b, s, f), 0, size, vector)


@inlined
def _form(matrix: ndarray, vector: ndarray, size: int) -> Any:
    """Uses the lower triangle only, which is half the work."""
    form = zero = splat(vector.dtype.type(0))
    for i in range(size):
        below, w = zero, get(vector, i)
        for j in range(i):
            below = add_product(below, get(matrix, i * size + j), conjugate(get(vector, j)))
        row = add(add(below, below), scale(w, get(matrix, i * size + i)))
        form = add_product(form, row, w)
    return form
