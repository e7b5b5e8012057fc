"""The operators on the CPU, each a compiled loop. See `reference` for the maths."""

import math

from torch import Tensor

from torchdiva.kernels import numerics
from torchdiva.kernels.cpu import (
    averaging_loops,
    block_loops,
    correlation_loops,
    covariance_loops,
    delay_loops,
    density_loops,
    form_loops,
    frame_loops,
    level_loops,
    matrix_loops,
    memory,
    phase_loops,
)
from torchdiva.kernels.cpu.launching import bits_of, run, run_tiled


def peak(x: Tensor, edges: Tensor) -> Tensor:
    batch, _, bins, _ = x.shape
    bits = bits_of(x)
    peaks = run(level_loops.peak, (batch, bins), bits.dtype, bins, bits, edges)
    return peaks.amax(1).view(x.dtype.to_real())


def energy(x: Tensor, gains: Tensor, edges: Tensor) -> Tensor:
    batch, channels, _, frames = x.shape
    shape = (batch, channels, 1, frames)
    return run(level_loops.energy, shape, gains.dtype, channels, x, gains, edges)


def phase_agreement(
    x: Tensor, bins: Tensor, gains: Tensor, lengths: Tensor, lag: int, floor: float
) -> Tensor:
    batch, channels, _, frames = x.shape
    operands = x, bins, gains, lengths, lag, gains.new_full((1,), floor)
    return run(phase_loops.phase_agreement, (batch, 3, channels, frames), gains.dtype, 1, *operands)


def phase_stability(x: Tensor, channel: Tensor, gains: Tensor, bins: int, lag: int) -> Tensor:
    return run(
        phase_loops.phase_stability, (len(x), 3, bins), gains.dtype, bins, x, channel, gains, lag
    )


def take_bins(x: Tensor, index: Tensor) -> Tensor:
    shape = (*x.shape[:2], index.shape[1], x.shape[3])
    return run(frame_loops.take_bins, shape, x.dtype, x.shape[1], x, index)


def put_bins(x: Tensor, index: Tensor, bins: int) -> Tensor:
    zeros = memory.empty((*x.shape[:2], bins, x.shape[3]), x.dtype).zero_()
    return zeros.scatter_add_(2, index[:, None, :, None].expand_as(x), x)


def project(filters: Tensor, x: Tensor, edges: Tensor, capacity: int) -> Tensor:
    shape = (*filters.shape[:2], *x.shape[2:])
    return run(frame_loops.project, shape, x.dtype, x.shape[2], filters, x, edges)


def power(filters: Tensor, x: Tensor, edges: Tensor, capacity: int) -> Tensor:
    shape = (*filters.shape[:2], *x.shape[2:])
    return run(frame_loops.project, shape, x.dtype.to_real(), x.shape[2], filters, x, edges)


def crossfade(knots: Tensor, x: Tensor, edges: Tensor, capacity: int) -> Tensor:
    shape = (*knots.shape[:2], *x.shape[2:])
    return run(frame_loops.crossfade, shape, x.dtype, x.shape[2], knots, x, edges)


def correlate(x: Tensor, y: Tensor, edges: Tensor, capacity: int) -> Tensor:
    shape = (*y.shape[:3], edges.shape[1] - 1, x.shape[1])
    return run(frame_loops.correlate, shape, x.dtype, x.shape[2], x, y, edges)


def block_sums(signal: Tensor, edges: Tensor, capacity: int) -> Tensor:
    shape = (*signal.shape[:3], edges.shape[1] - 1)
    return run(frame_loops.block_sums, shape, signal.dtype, shape[2], signal, edges)


def covariance(x: Tensor, weights: Tensor, edges: Tensor, capacity: int) -> Tensor:
    batch, channels, bins, _ = x.shape
    shape = (batch, weights.shape[1], bins, edges.shape[1] - 1, channels, channels)
    return run(covariance_loops.covariance, shape, x.dtype, bins, x, weights, edges)


def covariance_backward(
    gradient: Tensor, x: Tensor, weights: Tensor, edges: Tensor, capacity: int, with_x: bool = True
) -> tuple[Tensor, Tensor]:
    for_weights = memory.empty((*weights.shape[:2], *x.shape[2:]), weights.dtype)
    operands = for_weights, gradient, x, weights, edges
    for_x = run(covariance_loops.covariance_backward, x.shape, x.dtype, x.shape[2], *operands)
    return _if_wanted(for_x, with_x), for_weights


def weighted_correlation(
    filters: Tensor, x: Tensor, weights: Tensor, edges: Tensor, capacity: int
) -> Tensor:
    loop = correlation_loops.weighted_correlation
    return run(loop, filters.shape, x.dtype, x.shape[2], filters, x, weights, edges)


def weighted_correlation_backward(
    gradient: Tensor,
    filters: Tensor,
    x: Tensor,
    weights: Tensor,
    edges: Tensor,
    capacity: int,
    with_x: bool = True,
) -> tuple[Tensor, Tensor, Tensor]:
    for_filters, for_weights = (memory.empty(one.shape, one.dtype) for one in (filters, weights))
    operands = for_filters, for_weights, gradient, filters, x, weights, edges
    loop = correlation_loops.weighted_correlation_backward
    for_x = run(loop, x.shape, x.dtype, x.shape[2], *operands)
    return for_filters, _if_wanted(for_x, with_x), for_weights


def delayed_covariance(x: Tensor, weights: Tensor, taps: Tensor, lengths: Tensor) -> Tensor:
    batch, _, bins, _ = x.shape
    shape = (batch, 1, bins, 1, taps.shape[1], taps.shape[1])
    return run(delay_loops.delayed_covariance, shape, x.dtype, bins, x, weights, taps, lengths)


def delayed_project(filters: Tensor, x: Tensor, taps: Tensor, lengths: Tensor) -> Tensor:
    shape = (*filters.shape[:2], *x.shape[2:])
    return run(delay_loops.delayed_project, shape, x.dtype, x.shape[2], filters, x, taps, lengths)


def delayed_correlate(x: Tensor, y: Tensor, taps: Tensor, lengths: Tensor) -> Tensor:
    shape = (*y.shape[:3], 1, taps.shape[1])
    return run(delay_loops.delayed_correlate, shape, x.dtype, x.shape[2], x, y, taps, lengths)


def delayed_adjoint(
    filters: Tensor, y: Tensor, taps: Tensor, lengths: Tensor, channels: int
) -> Tensor:
    shape = (len(y), channels, *y.shape[2:])
    return run(delay_loops.delayed_adjoint, shape, y.dtype, y.shape[2], filters, y, taps, lengths)


def multiply(matrices: Tensor, right: Tensor) -> Tensor:
    rows, inner = matrices.shape[4:]
    shape = (*map(max, matrices.shape[:4], right.shape[:4]), rows, *right.shape[5:])
    sizes = rows, inner, math.prod(right.shape[5:])
    return run_tiled(matrix_loops.multiply, shape, right.dtype, matrices, right, sizes)


def power_steps(matrices: Tensor, vectors: Tensor, count: int) -> Tensor:
    operands = matrices, vectors, vectors.shape[4], count
    return run_tiled(matrix_loops.power_steps, vectors.shape, vectors.dtype, *operands)


def power_steps_backward(
    gradient: Tensor, matrices: Tensor, vectors: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    for_vectors = memory.empty(vectors.shape, vectors.dtype)
    operands = for_vectors, gradient, matrices, vectors, vectors.shape[4], count
    loop = matrix_loops.power_steps_backward
    return run_tiled(loop, matrices.shape, matrices.dtype, *operands), for_vectors


def quadratic(matrices: Tensor, vectors: Tensor) -> Tensor:
    shape, real = [*map(max, matrices.shape[:4], vectors.shape[:4])], vectors.dtype.to_real()
    return run_tiled(form_loops.quadratic, shape, real, matrices, vectors, vectors.shape[4])


def normalize(matrices: Tensor, vectors: Tensor) -> Tensor:
    operands = matrices, vectors, numerics.least_form(vectors.dtype)
    return run_tiled(form_loops.normalize, vectors.shape, vectors.dtype, *operands)


def normalized_average(matrices: Tensor, vectors: Tensor, shares: Tensor, floor: float) -> Tensor:
    shape = (*vectors.shape, vectors.shape[4])
    operands = matrices, vectors, shares, (floor, numerics.least_form(shares.dtype))
    return run_tiled(averaging_loops.normalized_average, shape, matrices.dtype, *operands)


def normalized_average_backward(
    gradient: Tensor,
    matrices: Tensor,
    vectors: Tensor,
    shares: Tensor,
    floor: float,
    with_matrices: bool = True,
) -> tuple[Tensor, Tensor]:
    shape = (*vectors.shape[:3], *matrices.shape[3:])
    slopes = memory.empty(gradient.shape, gradient.dtype)
    operands = (
        slopes,
        gradient,
        matrices,
        vectors,
        shares,
        (floor, numerics.least_form(shares.dtype)),
    )
    for_matrices = run_tiled(
        averaging_loops.normalized_average_backward, shape, matrices.dtype, *operands
    )
    return _if_wanted(for_matrices, with_matrices), multiply(slopes, vectors)


def combine(matrices: Tensor, coefficients: Tensor) -> Tensor:
    shape = (*coefficients.shape[:3], 1, *matrices.shape[4:])
    return run_tiled(block_loops.combine, shape, matrices.dtype, matrices, coefficients)


def add_scaled(matrices: Tensor, coefficients: Tensor, others: Tensor) -> Tensor:
    operands = matrices, coefficients, others
    return run_tiled(block_loops.add_scaled, matrices.shape, matrices.dtype, *operands)


def with_neighbours(statistics: Tensor, weight: float) -> Tensor:
    operands = statistics, statistics.shape[3], weight
    return run_tiled(block_loops.with_neighbours, statistics.shape, statistics.dtype, *operands)


def solve(matrices: Tensor, right: Tensor) -> Tensor:
    operands = matrices, right, *right.shape[4:], numerics.margin(right.dtype)
    return run_tiled(matrix_loops.solve, right.shape, right.dtype, *operands)


def mahalanobis(matrices: Tensor, x: Tensor, edges: Tensor, capacity: int) -> Tensor:
    shape, real = (*matrices.shape[:2], *x.shape[2:]), x.dtype.to_real()
    return run_tiled(
        density_loops.mahalanobis, shape, real, matrices, x, edges, numerics.margin(real)
    )


def log_determinant(matrices: Tensor) -> Tensor:
    real = matrices.dtype.to_real()
    operands = matrices, matrices.shape[4], numerics.margin(real)
    return run_tiled(density_loops.log_determinant, matrices.shape[:4], real, *operands)


def whitener(matrices: Tensor) -> Tensor:
    batch, bins, size, _ = matrices.shape
    operands = matrices[:, None], size, numerics.margin(matrices.dtype)
    shape = (batch, 1, bins, 2, size, size)
    return run_tiled(matrix_loops.whitener, shape, matrices.dtype, *operands).squeeze_(1)


def _if_wanted(gradient: Tensor, is_wanted: bool) -> Tensor:
    """A loop finds all of its gradients on the way."""
    return gradient if is_wanted else gradient.new_empty(0)
