"""The operators on the CPU: tensors in and out of the compiled loops. See `plain` for the maths."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdiva.kernels import (
    delay_loops,
    density_loops,
    frame_loops,
    matrix_loops,
    memory,
    plain,
    survey_loops,
    threads,
)


def peak(x: Tensor, edges: Tensor) -> Tensor:
    batch, _, bins, _ = x.shape
    real = x.dtype.to_real()
    bits = torch.int32 if real == torch.float32 else torch.int64
    parts = _parts(x).flatten(-2).view(bits)
    return _run(frame_loops.peak, (batch, bins), bits, bins, parts, edges).amax(1).view(real)


def energy(x: Tensor, gains: Tensor, edges: Tensor) -> Tensor:
    batch, channels, _, frames = x.shape
    shape = (batch, channels, 1, frames)
    return _run(frame_loops.energy, shape, gains.dtype, channels, x, gains, edges)


def survey(
    x: Tensor, bins: Tensor, gains: Tensor, lengths: Tensor, lag: int, floor: float
) -> Tensor:
    batch, channels, _, frames = x.shape
    operands = x, bins, gains, lengths, lag, gains.new_full((1,), floor)
    return _run(survey_loops.survey, (batch, 3, channels, frames), gains.dtype, 1, *operands)


def project(filters: Tensor, x: Tensor, edges: Tensor, capacity: int) -> Tensor:
    shape = (*filters.shape[:2], *x.shape[2:])
    return _run(frame_loops.project, shape, x.dtype, x.shape[2], filters, x, edges)


def power(filters: Tensor, x: Tensor, edges: Tensor, capacity: int) -> Tensor:
    shape = (*filters.shape[:2], *x.shape[2:])
    return _run(frame_loops.project, shape, x.dtype.to_real(), x.shape[2], filters, x, edges)


def glide(knots: Tensor, x: Tensor, edges: Tensor, capacity: int) -> Tensor:
    shape = (*knots.shape[:2], *x.shape[2:])
    return _run(frame_loops.glide, shape, x.dtype, x.shape[2], knots, x, edges)


def correlate(x: Tensor, y: Tensor, edges: Tensor, capacity: int) -> Tensor:
    shape = (*y.shape[:3], edges.shape[1] - 1, x.shape[1])
    return _run(frame_loops.correlate, shape, x.dtype, x.shape[2], x, y, edges)


def covariance(x: Tensor, weights: Tensor, edges: Tensor, capacity: int) -> Tensor:
    batch, channels, bins, _ = x.shape
    shape = (batch, weights.shape[1], bins, edges.shape[1] - 1, channels, channels)
    return _run(frame_loops.covariance, shape, x.dtype, bins, x, weights, edges)


def covariance_backward(
    gradient: Tensor, x: Tensor, weights: Tensor, edges: Tensor, capacity: int
) -> tuple[Tensor, Tensor]:
    for_weights = memory.empty((*weights.shape[:2], *x.shape[2:]), weights.dtype)
    operands = for_weights, gradient, x, weights, edges
    for_x = _run(frame_loops.covariance_backward, x.shape, x.dtype, x.shape[2], *operands)
    return for_x, for_weights


def delayed_covariance(x: Tensor, weights: Tensor, taps: Tensor, lengths: Tensor) -> Tensor:
    batch, _, bins, _ = x.shape
    shape = (batch, 1, bins, 1, taps.shape[1], taps.shape[1])
    return _run(delay_loops.delayed_covariance, shape, x.dtype, bins, x, weights, taps, lengths)


def delayed_project(filters: Tensor, x: Tensor, taps: Tensor, lengths: Tensor) -> Tensor:
    shape = (*filters.shape[:2], *x.shape[2:])
    return _run(delay_loops.delayed_project, shape, x.dtype, x.shape[2], filters, x, taps, lengths)


def multiply(matrices: Tensor, vectors: Tensor) -> Tensor:
    shape = [*map(max, matrices.shape[:4], vectors.shape[:4]), matrices.shape[4]]
    return _run(matrix_loops.multiply, shape, vectors.dtype, shape[2], matrices, vectors)


def power_steps(matrices: Tensor, vectors: Tensor, count: int) -> Tensor:
    shape = vectors.shape
    return _run(matrix_loops.power_steps, shape, vectors.dtype, shape[2], matrices, vectors, count)


def quadratic(matrices: Tensor, vectors: Tensor) -> Tensor:
    shape = [*map(max, matrices.shape[:4], vectors.shape[:4])]
    return _run(matrix_loops.quadratic, shape, vectors.dtype.to_real(), shape[2], matrices, vectors)


def combine(matrices: Tensor, coefficients: Tensor) -> Tensor:
    parts = _parts(matrices).flatten(4)
    shape = (*coefficients.shape[:3], parts.shape[-1])
    sums = _run(matrix_loops.combine, shape, parts.dtype, shape[2], parts, coefficients)
    return torch.view_as_complex(sums.view(*shape[:3], 1, *matrices.shape[4:], 2))


def solve(matrices: Tensor, right: Tensor) -> Tensor:
    operands = matrices, right, _margin(right.dtype)
    return _run(matrix_loops.solve, right.shape, right.dtype, right.shape[2], *operands)


def distances(matrices: Tensor, x: Tensor, edges: Tensor, capacity: int) -> Tensor:
    shape, operands = (*matrices.shape[:2], *x.shape[2:]), (matrices, x, edges, _margin(x.dtype))
    return _run(density_loops.distances, shape, x.dtype.to_real(), x.shape[2], *operands)


def log_determinant(matrices: Tensor) -> Tensor:
    shape, margin = matrices.shape[:4], _margin(matrices.dtype)
    return _run(density_loops.log_determinant, shape, margin.dtype, shape[2], matrices, margin)


def whitener(matrices: Tensor) -> Tensor:
    batch, bins, size, _ = matrices.shape
    shape, dtype = (batch, bins, 2, size, size), matrices.dtype
    return _run(matrix_loops.whitener, shape, dtype, bins, matrices, _margin(dtype))


def _margin(dtype: torch.dtype) -> Tensor:
    return torch.tensor(plain.margin(dtype), dtype=dtype.to_real(), device="cpu")


def _parts(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj().contiguous())


def _run(
    loop: Callable[..., None], shape: Sequence[int], dtype: torch.dtype, bins: int, *inputs: Any
) -> Tensor:
    out = memory.empty(shape, dtype)
    operands = [
        value.contiguous().numpy(force=True) if isinstance(value, Tensor) else value
        for value in (out, *inputs)
    ]
    if out.numel():
        threads.run(loop, shape[0] * bins, sum(map(np.size, operands)), *operands)
    return out
