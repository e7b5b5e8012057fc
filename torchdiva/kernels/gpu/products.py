"""Products and sums of small matrices of any shape. Each thread gives one entry of the result."""

import math
from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from torchdiva.kernels.gpu.launching import count, dense, kernel, launch, operator, tile
from torchdiva.kernels.gpu.matrices import common_shape, is_complex, shared, sharing
from torchdiva.kernels.gpu.numbers import load, store


def _launch(function: Any, out: Tensor, *inputs: Any) -> Tensor:
    size = tile(256, out.numel())
    launch(function, count(out.numel(), size), out, *inputs, out.numel(), SIZE=size)
    return out


@operator(covers=is_complex)
def multiply(matrices: Tensor, right: Tensor) -> Tensor:
    shape, (rows, inner) = common_shape(matrices, right), matrices.shape[4:]
    out, operands = right.new_empty(*shape, rows, *right.shape[5:]), (matrices, right)
    inputs = [value for operand in operands for value in sharing(operand, shape)]
    return _launch(_multiply, out, *inputs, *shape[1:], rows, inner, math.prod(right.shape[5:]))


@kernel
def _multiply(
    out: tl.tensor, left: tl.tensor, left_sources: tl.int64, left_blocks: tl.int64,
    right: tl.tensor, right_sources: tl.int64, right_blocks: tl.int64,
    sources: tl.int64, bins: tl.int64, blocks: tl.int64,
    rows: tl.int64, inner: tl.int64, columns: tl.int64, total: tl.int64, SIZE: tl.constexpr,
) -> None:  # fmt: skip
    i = tl.program_id(0).to(tl.int64) * SIZE + tl.arange(0, SIZE)
    k, j, m = i % columns, i // columns % rows, i // (columns * rows)
    row = left + (shared(m, sources, bins, blocks, left_sources, left_blocks) * rows + j) * inner
    other = shared(m, sources, bins, blocks, right_sources, right_blocks)
    real = tl.full((SIZE,), 0, tl.float32)
    imag = real
    for c in range(inner):
        ar, ai = load(row + c, i < total)
        br, bi = load(right + (other * inner + c) * columns + k, i < total)
        real += ar * br - ai * bi
        imag += ar * bi + ai * br
    store(out + i, real, imag, i < total)


@operator(covers=is_complex)
def combine(matrices: Tensor, coefficients: Tensor) -> Tensor:
    shape, entries = coefficients.shape, math.prod(matrices.shape[4:])
    out = matrices.new_empty(*shape[:3], 1, *matrices.shape[4:])
    return _launch(_combine, out, *sharing(matrices, shape), coefficients, *shape[1:], entries)


@kernel
def _combine(
    out: tl.tensor, matrices: tl.tensor, own_sources: tl.int64, own_blocks: tl.int64,
    coefficients: tl.tensor, sources: tl.int64, bins: tl.int64, blocks: tl.int64,
    entries: tl.int64, total: tl.int64, SIZE: tl.constexpr,
) -> None:  # fmt: skip
    i = tl.program_id(0).to(tl.int64) * SIZE + tl.arange(0, SIZE)
    m = i // entries * blocks
    first = shared(m, sources, bins, blocks, own_sources, own_blocks)
    real = tl.full((SIZE,), 0, tl.float32)
    imag = real
    for t in range(blocks):
        ar, ai = load(matrices + (first + t % own_blocks) * entries + i % entries, i < total)
        c = tl.load(coefficients + m + t, i < total, 0.0)
        real += c * ar
        imag += c * ai
    store(out + i, real, imag, i < total)


@operator(covers=is_complex)
def add_scaled(matrices: Tensor, coefficients: Tensor, others: Tensor) -> Tensor:
    shape, out = matrices.shape[:4], matrices.new_empty(matrices.shape)
    inputs = matrices, coefficients.expand(shape), *sharing(others, shape), *shape[1:]
    return _launch(_add_scaled, out, *inputs, math.prod(matrices.shape[4:]))


@kernel
def _add_scaled(
    out: tl.tensor, matrices: tl.tensor, coefficients: tl.tensor,
    others: tl.tensor, own_sources: tl.int64, own_blocks: tl.int64,
    sources: tl.int64, bins: tl.int64, blocks: tl.int64,
    entries: tl.int64, total: tl.int64, SIZE: tl.constexpr,
) -> None:  # fmt: skip
    i = tl.program_id(0).to(tl.int64) * SIZE + tl.arange(0, SIZE)
    m = i // entries
    other = shared(m, sources, bins, blocks, own_sources, own_blocks)
    ar, ai = load(matrices + i, i < total)
    br, bi = load(others + other * entries + i % entries, i < total)
    c = tl.load(coefficients + m, i < total, 0.0)
    store(out + i, ar + c * br, ai + c * bi, i < total)


@operator(covers=is_complex)
def with_neighbours(statistics: Tensor, weight: float) -> Tensor:
    out, parts = statistics.new_empty(statistics.shape), torch.view_as_real(dense(statistics))
    inputs = parts, weight, parts.shape[3], math.prod(parts.shape[4:])
    _launch(_with_neighbours, torch.view_as_real(out), *inputs)
    return out


@kernel
def _with_neighbours(
    out: tl.tensor, parts: tl.tensor, weight: tl.float32,
    blocks: tl.int64, entries: tl.int64, total: tl.int64, SIZE: tl.constexpr,
) -> None:  # fmt: skip
    i = tl.program_id(0).to(tl.int64) * SIZE + tl.arange(0, SIZE)
    t = i // entries % blocks
    before = tl.load(parts + i - entries, (i < total) & (t > 0), 0.0)
    after = tl.load(parts + i + entries, (i < total) & (t < blocks - 1), 0.0)
    tl.store(out + i, tl.load(parts + i, i < total) + weight * (before + after), i < total)
