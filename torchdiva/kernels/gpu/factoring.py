"""Cholesky factors of small matrices, and what follows from them.

Gauss-Jordan elimination would save the substitution back. But it is not backward stable, and on the
ill-conditioned matrices of real speech its solutions leave a large residual.
"""

import math
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchdiva.kernels import numerics
from torchdiva.kernels.gpu.launching import kernel, operator
from torchdiva.kernels.gpu.matrices import (
    common_shape,
    is_complex,
    launch,
    load_matrices,
    place,
    shared,
    sharing,
)
from torchdiva.kernels.gpu.numbers import at_least, load, store

# Each step visits a whole tile. On WPE's 56 rows, that took an H200 thrice as long as cuSOLVER.
MAX_ROWS = 16


def is_small(matrices: Tensor, *_: Any) -> bool:
    return is_complex(matrices) and matrices.shape[-1] <= MAX_ROWS


@operator(covers=lambda matrices, right: is_small(matrices) and right.shape[5] <= MAX_ROWS)
def solve(matrices: Tensor, right: Tensor) -> Tensor:
    shape, (rows, columns) = common_shape(matrices, right), right.shape[4:]
    out, margin = right.new_empty(*shape, rows, columns), numerics.margin(right.dtype)
    inputs = *sharing(matrices, shape), *sharing(right, shape), *margin, *shape[1:], rows, columns
    launch(_solve, out, *inputs, total=math.prod(shape), size=max(rows, columns))
    return out


@kernel
def _solve(
    out: tl.tensor, matrices: tl.tensor, a_sources: tl.int64, a_blocks: tl.int64,
    right: tl.tensor, b_sources: tl.int64, b_blocks: tl.int64,
    relative: tl.float32, absolute: tl.float32,
    sources: tl.int64, bins: tl.int64, blocks: tl.int64, rows: tl.int64, columns: tl.int64,
    total: tl.int64, size: tl.int64, MATRICES: tl.constexpr, SIDE: tl.constexpr,
) -> None:  # fmt: skip
    m, j, k, has_row, _ = place(total, rows, MATRICES, SIDE)
    other, has_entry = (
        shared(m, sources, bins, blocks, b_sources, b_blocks),
        has_row & (k < columns),
    )
    br, bi = load(right + (other * rows + j) * columns + k, has_entry)
    own = shared(m, sources, bins, blocks, a_sources, a_blocks)
    lr, li, gains, br, bi = _factor(matrices, own, j, k, rows, has_row, relative, absolute, br, bi)
    for done in range(rows):  # With Lᴴ, which stands above the diagonal.
        p = rows - 1 - done
        ur, ui = _line(lr, li, (k == p) & (j < p), 2)
        xr, xi = _line(br * gains, bi * gains, j == p, 1)
        br = tl.where(j == p, xr, br - (ur * xr - ui * xi))
        bi = tl.where(j == p, xi, bi - (ur * xi + ui * xr))
    store(out + (m * rows + j) * columns + k, br, bi, has_entry)


@operator(covers=is_small)
def whitener(matrices: Tensor) -> Tensor:
    return _factors(matrices, (2, *matrices.shape[-2:]), "both")


@operator(covers=is_small)
def log_determinant(matrices: Tensor) -> Tensor:
    return _factors(matrices, (), "determinant")


def inverse_factor(matrices: Tensor) -> Tensor:
    return _factors(matrices, matrices.shape[-2:], "inverse")


def _factors(matrices: Tensor, shape: tuple[int, ...], kind: str) -> Tensor:
    batch, like = matrices.shape[:-2], matrices if shape else matrices.real
    out = like.new_empty(*batch, *shape)
    inputs = out, matrices, *numerics.margin(matrices.dtype)
    launch(_cholesky, *inputs, total=batch.numel(), size=matrices.shape[-1], KIND=kind)
    return out


@kernel
def _cholesky(
    out: tl.tensor, matrices: tl.tensor, relative: tl.float32, absolute: tl.float32,
    total: tl.int64, size: tl.int64, MATRICES: tl.constexpr, SIDE: tl.constexpr, KIND: tl.constexpr,
) -> None:  # fmt: skip
    """The "inverse" of L, "both" L and that, or the logarithm of the "determinant" of LLᴴ."""
    m, j, k, has_row, has_column = place(total, size, MATRICES, SIDE)
    bi = tl.full((MATRICES, SIDE, SIDE), 0, tl.float32)
    br = tl.where(j == k, 1.0, bi)
    lr, li, gains, br, bi = _factor(matrices, m, j, k, size, has_row, relative, absolute, br, bi)
    if KIND == "determinant":
        tl.store(out + m, -2 * tl.sum(tl.log(gains), 1, keep_dims=True), m < total)
    elif KIND == "inverse":
        store(out + (m * size + j) * size + k, br, bi, has_row & has_column)
    else:
        lr, li = tl.where(j > k, lr, tl.where(j == k, 1 / gains, 0.0)), tl.where(j > k, li, 0.0)
        store(out + (2 * m * size + j) * size + k, lr, li, has_row & has_column)
        store(out + ((2 * m + 1) * size + j) * size + k, br, bi, has_row & has_column)


@triton.jit
def _factor(
    matrices: tl.tensor, m: tl.tensor, j: tl.tensor, k: tl.tensor, size: tl.int64,
    has_row: tl.tensor, relative: tl.float32, absolute: tl.float32, br: tl.tensor, bi: tl.tensor,
) -> tuple[tl.tensor, ...]:  # fmt: skip
    """L below the diagonal and Lᴴ above it, the reciprocals of their diagonal, and L⁻¹B."""
    ar, ai = load_matrices(
        matrices, m, tl.maximum(j, k), tl.minimum(j, k), size, has_row & (k < size)
    )
    floors = tl.sum(tl.where(j == k, tl.abs(ar) * relative + absolute, 0.0), 2, keep_dims=True)
    ar, ai = tl.where(j == k, ar + floors, ar), tl.where(j > k, ai, tl.where(j < k, -ai, 0.0))
    gains = tl.full(floors.shape, 1, tl.float32)
    for p in range(size):
        cr, ci = _line(ar, ai, k == p, 2)
        # Only rounding takes a pivot below the margin.
        gain = tl.rsqrt(tl.sum(tl.where(j == p, at_least(cr, floors), 0.0), 1, keep_dims=True))
        cr, ci = tl.where(j > p, cr * gain, 0.0), tl.where(j > p, ci * gain, 0.0)
        rr, ri = _line(ar * gain, ai * gain, (j == p) & (k > p), 1)
        yr, yi = _line(br * gain, bi * gain, j == p, 1)
        is_column, is_row = (k == p) & (j > p), (j == p) & (k > p)
        ar = tl.where(is_column, cr, tl.where(is_row, rr, ar - (cr * rr - ci * ri)))
        ai = tl.where(is_column, ci, tl.where(is_row, ri, ai - (cr * ri + ci * rr)))
        br = tl.where(j == p, yr, br - (cr * yr - ci * yi))
        bi = tl.where(j == p, yi, bi - (cr * yi + ci * yr))
        gains = tl.where(j == p, gain, gains)
    return ar, ai, gains, br, bi


@triton.jit
def _line(
    real: tl.tensor, imag: tl.tensor, is_in: tl.tensor, AXIS: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """A row or a column. Registers cannot be indexed, so it is the sum of what is marked."""
    real = tl.sum(tl.where(is_in, real, 0.0), AXIS, keep_dims=True)
    return real, tl.sum(tl.where(is_in, imag, 0.0), AXIS, keep_dims=True)
