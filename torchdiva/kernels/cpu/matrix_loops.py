"""Channel-by-channel algebra for the CPU. `reference` says what each loop computes.

Each fills `out` for the jobs from `first` up to `last`. A job is one tile of bins of one item, and
operands are laid out as `tiles` describes. In a tile, a matrix lies row by row.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from torchdiva.kernels.cpu.compiler import compiled, inlined
from torchdiva.kernels.cpu.lanes import (
    add,
    add_product,
    at_least,
    conjugate,
    inverse_root,
    negate,
    scale,
    splat,
    subtract_product,
)
from torchdiva.kernels.cpu.tiles import get, new_tile, place, put, read_block, write_block


@compiled
def multiply(
    first: int,
    last: int,
    out: ndarray,
    matrices: ndarray,
    right: ndarray,
    shape: tuple[int, int, int],
) -> None:
    """`shape` is the rows, the length of the sums, and the columns."""
    rows, inner, columns = shape
    matrix, factor = new_tile(2 * rows * inner, out), new_tile(2 * inner * columns, out)
    product = new_tile(2 * rows * columns, out)
    for job in range(first, last):
        b, f = place(job, out.shape[2])
        for s in range(out.shape[1]):
            for t in range(out.shape[3] // (2 * rows * columns)):
                read_block(matrix, matrices, (b, s, f), t, rows * inner)
                read_block(factor, right, (b, s, f), t, inner * columns)
                _multiply(product, matrix, factor, shape)
                write_block(out, (b, s, f), t, rows * columns, product)


@compiled
def power_steps(
    first: int, last: int, out: ndarray, matrices: ndarray, vectors: ndarray, size: int, count: int
) -> None:
    matrix = new_tile(2 * size**2, out)
    vector, product = new_tile(2 * size, out), new_tile(2 * size, out)
    for job in range(first, last):
        b, f = place(job, out.shape[2])
        for s in range(out.shape[1]):
            for t in range(out.shape[3] // (2 * size)):
                read_block(matrix, matrices, (b, s, f), t, size**2)
                read_block(vector, vectors, (b, s, f), t, size)
                for _ in range(count):
                    _power_step(vector, matrix, product, size)
                write_block(out, (b, s, f), t, size, vector)


@compiled
def power_steps_backward(
    first: int,
    last: int,
    for_matrices: ndarray,
    for_vectors: ndarray,
    gradient: ndarray,
    matrices: ndarray,
    vectors: ndarray,
    size: int,
    count: int,
) -> None:
    matrix, sums = new_tile(2 * size**2, vectors), new_tile(2 * size**2, vectors)
    vector, product, g = (
        new_tile(2 * size, vectors),
        new_tile(2 * size, vectors),
        new_tile(2 * size, vectors),
    )
    states, gains = new_tile(2 * size * count, vectors), new_tile(2 * count, vectors)
    zero = splat(vectors.dtype.type(0))
    for job in range(first, last):
        b, f = place(job, vectors.shape[2])
        for s in range(vectors.shape[1]):
            for t in range(vectors.shape[3] // (2 * size)):
                read_block(matrix, matrices, (b, s, f), t, size**2)
                read_block(vector, vectors, (b, s, f), t, size)
                read_block(g, gradient, (b, s, f), t, size)
                for step in range(count):
                    for i in range(size):
                        put(states, step * size + i, get(vector, i))
                    put(gains, step, _power_step(vector, matrix, product, size))
                along = zero
                for i in range(size):
                    along = add_product(along, get(g, i), get(vector, i))
                for i in range(size):
                    put(g, i, add(get(g, i), scale(get(vector, i), negate(along))))
                sums[:] = 0
                for step in range(count - 1, -1, -1):
                    for i in range(size):
                        put(product, i, scale(get(g, i), get(gains, step)))
                    for j in range(size):
                        state, value = get(states, step * size + j), zero
                        for i in range(size):
                            at = i * size + j
                            put(sums, at, add_product(get(sums, at), get(product, i), state))
                            value = add_product(value, get(product, i), get(matrix, at))
                        put(g, j, value)
                write_block(for_matrices, (b, s, f), t, size**2, sums)
                write_block(for_vectors, (b, s, f), t, size, g)


@inlined
def _power_step(vector: ndarray, matrix: ndarray, product: ndarray, size: int) -> Any:
    """w ← Aw / ‖Aw‖. It returns 1 / ‖Aw‖."""
    _multiply(product, matrix, vector, (size, size, 1))
    norm = splat(np.finfo(vector.dtype).tiny)
    for i in range(size):
        norm = add_product(norm, get(product, i), get(product, i))
    gain = inverse_root(norm)
    for i in range(size):
        put(vector, i, scale(get(product, i), gain))
    return gain


@compiled
def solve(
    first: int,
    last: int,
    out: ndarray,
    matrices: ndarray,
    right: ndarray,
    size: int,
    columns: int,
    margin: tuple[float, float],
) -> None:
    lower, sides = new_tile(2 * size**2, out), new_tile(2 * size * columns, out)
    for job in range(first, last):
        b, f = place(job, out.shape[2])
        for t in range(out.shape[3] // (2 * size * columns)):
            for s in range(out.shape[1]):
                if s < matrices.shape[1]:
                    read_block(lower, matrices, (b, s, f), t, size**2)
                    factorize(lower, size, margin)
                read_block(sides, right, (b, s, f), t, size * columns)
                substitute(sides, lower, size, columns)
                substitute_back(sides, lower, size, columns)
                write_block(out, (b, s, f), t, size * columns, sides)


@compiled
def whitener(
    first: int, last: int, out: ndarray, matrices: ndarray, size: int, margin: tuple[float, float]
) -> None:
    lower, inverse = new_tile(2 * size**2, out), new_tile(2 * size**2, out)
    for job in range(first, last):
        b, f = place(job, out.shape[2])
        read_block(lower, matrices, (b, 0, f), 0, size**2)
        factorize(lower, size, margin)
        inverse[:] = 0
        for i in range(size):
            put(inverse, i * size + i, splat(out.dtype.type(1)))
        substitute(inverse, lower, size, size)
        for i in range(size):
            root = inverse_root(get(lower, i * size + i))
            put(lower, i * size + i, scale(root, root))
            for j in range(i + 1, size):
                put(lower, i * size + j, splat(out.dtype.type(0)))
        write_block(out, (b, 0, f), 0, size**2, lower)
        write_block(out, (b, 0, f), 1, size**2, inverse)


@compiled
def factorize(matrix: ndarray, size: int, margin: tuple[float, float]) -> None:
    """Replace the lower triangle by the Cholesky factor L, with reciprocals on its diagonal."""
    relative, absolute = splat(matrix.dtype.type(margin[0])), splat(matrix.dtype.type(margin[1]))
    for i in range(size):
        pivot = get(matrix, i * size + i)
        floor = add(scale(at_least(pivot, negate(pivot)), relative), absolute)
        pivot = add(pivot, floor)
        for j in range(i):
            value = get(matrix, i * size + j)
            for k in range(j):
                value = subtract_product(
                    value, get(matrix, i * size + k), get(matrix, j * size + k)
                )
            value = scale(value, get(matrix, j * size + j))
            put(matrix, i * size + j, value)
            pivot = subtract_product(pivot, value, value)
        # Only rounding takes a pivot below the margin.
        put(matrix, i * size + i, inverse_root(at_least(pivot, floor)))


@compiled
def substitute(sides: ndarray, lower: ndarray, size: int, columns: int) -> None:
    """B ← L⁻¹B."""
    for i in range(size):
        for k in range(columns):
            value = get(sides, i * columns + k)
            for j in range(i):
                gain = conjugate(get(lower, i * size + j))
                value = subtract_product(value, get(sides, j * columns + k), gain)
            put(sides, i * columns + k, scale(value, get(lower, i * size + i)))


@compiled
def substitute_back(sides: ndarray, lower: ndarray, size: int, columns: int) -> None:
    """B ← L⁻ᴴB."""
    for i in range(size - 1, -1, -1):
        for k in range(columns):
            value = get(sides, i * columns + k)
            for j in range(i + 1, size):
                gain = get(lower, j * size + i)
                value = subtract_product(value, get(sides, j * columns + k), gain)
            put(sides, i * columns + k, scale(value, get(lower, i * size + i)))


@compiled
def _multiply(product: ndarray, left: ndarray, right: ndarray, shape: tuple[int, int, int]) -> None:
    rows, inner, columns = shape
    for i in range(rows):
        for k in range(columns):
            value = splat(product.dtype.type(0))
            for j in range(inner):
                entry = conjugate(get(right, j * columns + k))
                value = add_product(value, get(left, i * inner + j), entry)
            put(product, i * columns + k, value)
