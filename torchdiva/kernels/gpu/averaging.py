"""The mean over the blocks of matrices that are each divided by their form wᴴAᵗw."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchdiva.kernels import numerics
from torchdiva.kernels.gpu.launching import kernel, operator
from torchdiva.kernels.gpu.matrices import (
    is_complex,
    launch,
    load_matrices,
    place,
    shared,
    sharing,
    times,
    total_of,
)
from torchdiva.kernels.gpu.numbers import at_least, load, store


def _has_one_block(matrices: Tensor, vectors: Tensor, shares: Tensor, *_: Any) -> bool:
    is_for_each = shares.shape == (len(vectors), matrices.shape[3])
    is_for_all = vectors.shape[3] == 1 and matrices.shape[1] <= vectors.shape[1]
    return is_complex(matrices) and is_for_each and is_for_all


def _launch(
    function: Any, outputs: Any, matrices: Tensor, vectors: Tensor, *rest: Any, **fixed: Any
) -> None:
    (shares, floor), (whole, own_sources, blocks) = rest, sharing(matrices, vectors.shape)
    inputs = whole, own_sources, vectors, shares, floor, numerics.least_form(shares.dtype)
    shape = {"total": vectors.shape[:3].numel(), "size": vectors.shape[4]}
    launch(function, *outputs, *inputs, *vectors.shape[1:3], blocks, **shape, **fixed)


@operator(covers=_has_one_block)
def normalized_average(matrices: Tensor, vectors: Tensor, shares: Tensor, floor: float) -> Tensor:
    out = vectors.new_empty(*vectors.shape, vectors.shape[4])
    _launch(_average, [out], matrices, vectors, shares, floor)
    return out


@kernel
def _average(
    out: tl.tensor, matrices: tl.tensor, own_sources: tl.int64, vectors: tl.tensor,
    shares: tl.tensor, floor: tl.float32, least: tl.float32,
    sources: tl.int64, bins: tl.int64, blocks: tl.int64,
    total: tl.int64, size: tl.int64, MATRICES: tl.constexpr, SIDE: tl.constexpr,
) -> None:  # fmt: skip
    m, j, k, has_row, has_column = place(total, size, MATRICES, SIDE)
    first = shared(m * blocks, sources, bins, blocks, own_sources, blocks)
    has_entry, series = has_row & has_column, shares + m // (sources * bins) * blocks
    pr, pi = _outer(vectors + m * size, j, k, has_row, has_column)
    mean = _mean_form(matrices, first, j, k, size, has_entry, pr, pi, series, m < total, blocks)
    real = tl.full((MATRICES, SIDE, SIDE), 0, tl.float32)
    imag = real
    for t in range(blocks):
        ar, ai = load_matrices(matrices, first + t, j, k, size, has_entry)
        divisor = at_least(total_of(ar * pr + ai * pi), 0.0) + floor * mean + least
        gain = tl.load(series + t, m < total, 0.0) / divisor
        real += gain * ar
        imag += gain * ai
    store(out + (m * size + j) * size + k, real, imag, has_entry)


@operator(covers=lambda _, *inputs: _has_one_block(*inputs))
def normalized_average_backward(
    gradient: Tensor,
    matrices: Tensor,
    vectors: Tensor,
    shares: Tensor,
    floor: float,
    with_matrices: bool = True,
) -> tuple[Tensor, Tensor]:
    shape = (*vectors.shape[:3], *matrices.shape[3:]) if with_matrices else 0
    for_matrices, for_vectors = matrices.new_empty(shape), vectors.new_empty(vectors.shape)
    inputs = [for_vectors, for_matrices, gradient], matrices, vectors, shares, floor
    _launch(_average_gradients, *inputs, WITH_MATRICES=with_matrices)
    return for_matrices, for_vectors


@kernel
def _average_gradients(
    for_vectors: tl.tensor, for_matrices: tl.tensor, gradient: tl.tensor,
    matrices: tl.tensor, own_sources: tl.int64, vectors: tl.tensor,
    shares: tl.tensor, floor: tl.float32, least: tl.float32,
    sources: tl.int64, bins: tl.int64, blocks: tl.int64, total: tl.int64, size: tl.int64,
    MATRICES: tl.constexpr, SIDE: tl.constexpr, WITH_MATRICES: tl.constexpr,
) -> None:  # fmt: skip
    m, j, k, has_row, has_column = place(total, size, MATRICES, SIDE)
    first = shared(m * blocks, sources, bins, blocks, own_sources, blocks)
    has_entry, series = has_row & has_column, shares + m // (sources * bins) * blocks
    pr, pi = _outer(vectors + m * size, j, k, has_row, has_column)
    mean = _mean_form(matrices, first, j, k, size, has_entry, pr, pi, series, m < total, blocks)
    gr, gi = load_matrices(gradient, m, j, k, size, has_entry)
    for_mean = tl.full((MATRICES, 1, 1), 0, tl.float32)
    real = tl.full((MATRICES, SIDE, SIDE), 0, tl.float32)
    imag = real
    # The first round finds the gradient of the mean, which the second needs for every block.
    for is_second in tl.static_range(2):
        for t in range(blocks):
            ar, ai = load_matrices(matrices, first + t, j, k, size, has_entry)
            share, form = tl.load(series + t, m < total, 0.0), total_of(ar * pr + ai * pi)
            divisor = at_least(form, 0.0) + floor * mean + least
            gain = share / divisor
            for_divisor = -total_of(ar * gr + ai * gi) * gain / divisor
            if is_second:
                for_form = tl.where(form >= 0, for_divisor + share * for_mean, 0.0)
                real += 2 * for_form * ar
                imag += 2 * for_form * ai
                if WITH_MATRICES:
                    entry = for_matrices + ((m * blocks + t) * size + j) * size + k
                    store(entry, gain * gr + for_form * pr, gain * gi + for_form * pi, has_entry)
            else:
                for_mean += floor * for_divisor
    wr, wi = load(vectors + m * size + k, has_column)
    vr, vi = times(real, imag, wr, wi)
    store(for_vectors + m * size + j, vr, vi, has_row)


@triton.jit
def _outer(
    w: tl.tensor, j: tl.tensor, k: tl.tensor, has_row: tl.tensor, has_column: tl.tensor
) -> tuple[tl.tensor, ...]:
    """w wᴴ, whose overlap with A is wᴴAw."""
    jr, ji = load(w + j, has_row)
    kr, ki = load(w + k, has_column)
    return jr * kr + ji * ki, ji * kr - jr * ki


@triton.jit
def _mean_form(
    matrices: tl.tensor, first: tl.tensor, j: tl.tensor, k: tl.tensor, size: tl.int64,
    has_entry: tl.tensor, pr: tl.tensor, pi: tl.tensor,
    shares: tl.tensor, has_share: tl.tensor, blocks: tl.int64,
) -> tl.tensor:  # fmt: skip
    mean = tl.full(first.shape, 0, tl.float32)
    for t in range(blocks):
        ar, ai = load_matrices(matrices, first + t, j, k, size, has_entry)
        mean += at_least(total_of(ar * pr + ai * pi), 0.0) * tl.load(shares + t, has_share, 0.0)
    return mean
