"""What the kernels on small matrices share.

A program takes a few of the matrices, which are numbered through (batch, source, freq, block). Its
tiles are (matrix, row, column), and a vector lies along the rows or along the columns.
"""

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdiva.kernels.gpu import launching
from torchdiva.kernels.gpu.launching import count, padded, tile
from torchdiva.kernels.gpu.numbers import load

# With these, solving six rows for 16 clips took 0.018 ms on an H200.
ENTRIES, WARPS = 512, 2


def launch(function: Any, *inputs: Any, total: int, size: int, **fixed: Any) -> None:
    """For so many matrices of this size. The kernel takes both numbers after the inputs."""
    side = padded(size, 2)
    some, warps = tile(max(ENTRIES // side**2, 1), total), max(WARPS, side // 8)
    shape = {"warps": warps, "MATRICES": some, "SIDE": side}
    launching.launch(function, count(total, some), *inputs, total, size, **shape, **fixed)


def common_shape(*operands: Tensor) -> tuple[int, ...]:
    """The (batch, source, freq, block) of their result."""
    return tuple(map(max, zip(*(one.shape[:4] for one in operands), strict=True)))


def sharing(operand: Tensor, shape: Sequence[int]) -> tuple[Tensor, int, int]:
    """An operand that sources or blocks may share, with how many of each it has. See `shared`."""
    whole = operand.expand(shape[0], -1, shape[2], *operand.shape[3:])
    return whole, whole.shape[1], whole.shape[3]


def is_complex(first: Tensor, *_: Any) -> bool:
    return first.dtype == torch.complex64


@triton.jit
def place(
    total: tl.int64, size: tl.int64, MATRICES: tl.constexpr, SIDE: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """This program's matrices, rows and columns, and which of the rows and columns exist."""
    m = tl.program_id(0).to(tl.int64) * MATRICES + tl.arange(0, MATRICES)[:, None, None]
    j, k = tl.arange(0, SIDE)[None, :, None], tl.arange(0, SIDE)[None, None, :]
    return m, j, k, (m < total) & (j < size), (m < total) & (k < size)


@triton.jit
def shared(
    m: tl.tensor, sources: tl.int64, bins: tl.int64, blocks: tl.int64,
    own_sources: tl.int64, own_blocks: tl.int64,
) -> tl.tensor:  # fmt: skip
    """The number in an operand of what serves number m of the result."""
    t, f, row = m % blocks, m // blocks % bins, m // (blocks * bins)
    row = tl.where(own_sources == 1, row // sources, row)
    return (row * bins + f) * own_blocks + tl.where(own_blocks == 1, 0, t)


@triton.jit
def load_matrices(
    matrices: tl.tensor, m: tl.tensor, j: tl.tensor, k: tl.tensor, size: tl.int64, mask: tl.tensor
) -> tuple[tl.tensor, ...]:
    return load(matrices + (m * size + j) * size + k, mask)


@triton.jit
def times(ar: tl.tensor, ai: tl.tensor, wr: tl.tensor, wi: tl.tensor) -> tuple[tl.tensor, ...]:
    """Aw along the rows, from w along the columns."""
    real = tl.sum(ar * wr - ai * wi, 2, keep_dims=True)
    return real, tl.sum(ar * wi + ai * wr, 2, keep_dims=True)


@triton.jit
def total_of(values: tl.tensor) -> tl.tensor:
    """The sum of each matrix's entries."""
    return tl.sum(tl.sum(values, 2, keep_dims=True), 1, keep_dims=True)


@triton.jit
def turned(real: tl.tensor, imag: tl.tensor) -> tuple[tl.tensor, ...]:
    """A vector from along the rows to along the columns, or back."""
    return tl.permute(real, (0, 2, 1)), tl.permute(imag, (0, 2, 1))
