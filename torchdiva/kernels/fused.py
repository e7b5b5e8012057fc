"""The operators on the CPU: tensors in and out of the compiled loops. See `plain` for the maths."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdiva.kernels import (
    covariance_loops,
    delay_loops,
    density_loops,
    frame_loops,
    matrix_loops,
    memory,
    plain,
    survey_loops,
    threads,
    tiles,
)


def peak(x: Tensor, edges: Tensor) -> Tensor:
    batch, _, bins, _ = x.shape
    real = x.dtype.to_real()
    bits = torch.int32 if real == torch.float32 else torch.int64
    parts = torch.view_as_real(x.resolve_conj().contiguous()).flatten(-2).view(bits)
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
    return _run(covariance_loops.covariance, shape, x.dtype, bins, x, weights, edges)


def covariance_backward(
    gradient: Tensor, x: Tensor, weights: Tensor, edges: Tensor, capacity: int
) -> tuple[Tensor, Tensor]:
    for_weights = memory.empty((*weights.shape[:2], *x.shape[2:]), weights.dtype)
    operands = for_weights, gradient, x, weights, edges
    for_x = _run(covariance_loops.covariance_backward, x.shape, x.dtype, x.shape[2], *operands)
    return for_x, for_weights


def delayed_covariance(x: Tensor, weights: Tensor, taps: Tensor, lengths: Tensor) -> Tensor:
    batch, _, bins, _ = x.shape
    shape = (batch, 1, bins, 1, taps.shape[1], taps.shape[1])
    return _run(delay_loops.delayed_covariance, shape, x.dtype, bins, x, weights, taps, lengths)


def delayed_project(filters: Tensor, x: Tensor, taps: Tensor, lengths: Tensor) -> Tensor:
    shape = (*filters.shape[:2], *x.shape[2:])
    return _run(delay_loops.delayed_project, shape, x.dtype, x.shape[2], filters, x, taps, lengths)


def multiply(matrices: Tensor, right: Tensor) -> Tensor:
    rows, inner = matrices.shape[4:]
    shape = (*map(max, matrices.shape[:4], right.shape[:4]), rows, *right.shape[5:])
    sizes = rows, inner, math.prod(right.shape[5:])
    return _run_tiled(matrix_loops.multiply, shape, right.dtype, matrices, right, sizes)


def power_steps(matrices: Tensor, vectors: Tensor, count: int) -> Tensor:
    operands = matrices, vectors, vectors.shape[4], count
    return _run_tiled(matrix_loops.power_steps, vectors.shape, vectors.dtype, *operands)


def quadratic(matrices: Tensor, vectors: Tensor) -> Tensor:
    shape, real = [*map(max, matrices.shape[:4], vectors.shape[:4])], vectors.dtype.to_real()
    return _run_tiled(matrix_loops.quadratic, shape, real, matrices, vectors, vectors.shape[4])


def combine(matrices: Tensor, coefficients: Tensor) -> Tensor:
    shape = (*coefficients.shape[:3], 1, *matrices.shape[4:])
    return _run_tiled(matrix_loops.combine, shape, matrices.dtype, matrices, coefficients)


def solve(matrices: Tensor, right: Tensor) -> Tensor:
    operands = matrices, right, *right.shape[4:], plain.margin(right.dtype)
    return _run_tiled(matrix_loops.solve, right.shape, right.dtype, *operands)


def distances(matrices: Tensor, x: Tensor, edges: Tensor, capacity: int) -> Tensor:
    shape, real = (*matrices.shape[:2], *x.shape[2:]), x.dtype.to_real()
    return _run_tiled(density_loops.distances, shape, real, matrices, x, edges, plain.margin(real))


def log_determinant(matrices: Tensor) -> Tensor:
    real = matrices.dtype.to_real()
    operands = matrices, matrices.shape[4], plain.margin(real)
    return _run_tiled(density_loops.log_determinant, matrices.shape[:4], real, *operands)


def whitener(matrices: Tensor) -> Tensor:
    batch, bins, size, _ = matrices.shape
    operands = matrices[:, None], size, plain.margin(matrices.dtype)
    shape = (batch, 1, bins, 2, size, size)
    return _run_tiled(matrix_loops.whitener, shape, matrices.dtype, *operands).squeeze_(1)


def _run(
    loop: Callable[..., None], shape: Sequence[int], dtype: torch.dtype, bins: int, *inputs: Any
) -> Tensor:
    """A loop with so many jobs for each item."""
    out = memory.empty(shape, dtype)
    if out.numel():
        threads.run(loop, shape[0] * bins, *_with_work(map(_array, (out, *inputs))))
    return out


def _run_tiled(
    loop: Callable[..., None], shape: Sequence[int], dtype: torch.dtype, *inputs: Any
) -> Tensor:
    """A loop whose jobs and operands are as `tiles` describes."""
    out = memory.empty(shape, dtype)
    if out.numel():
        operands = (_as_rows(_array(value)) for value in (out, *inputs))
        threads.run(loop, shape[0] * tiles.count(shape[2]), *_with_work(operands))
    return out


def _array(value: Any) -> Any:
    return value.contiguous().numpy(force=True) if isinstance(value, Tensor) else value


def _as_rows(value: Any) -> Any:
    if not isinstance(value, np.ndarray) or value.ndim < 5:
        return value
    return value.reshape(*value.shape[:3], -1).view(value.real.dtype)


def _with_work(operands: Iterable[Any]) -> list[Any]:
    """After the bytes that they hold."""
    operands = list(operands)
    return [sum(getattr(value, "nbytes", 0) for value in operands), *operands]
