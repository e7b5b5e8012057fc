"""The operators on small matrices, with their derivatives."""

from typing import Any

import torch
from torch import Tensor

from torchdiva.kernels import linalg, plain
from torchdiva.kernels.operators.declaring import Gradients, declare, never


def _for_each_block(matrices: Tensor, gains: Tensor, fused: bool) -> Tensor:
    """Matrices with one block, or one for each, times real gains for each block."""
    if matrices.shape[3] > 1 or gains.shape[3] == 1:
        return matrices * gains[..., None, None]
    column, row = (
        gains[:, :, :, None, :, None].to(matrices.dtype),
        matrices.flatten(4)[..., None, :],
    )
    return multiply(column, row, fused)[:, :, :, 0].unflatten(4, matrices.shape[4:])


def _outer(left: Tensor, right: Tensor, fused: bool) -> Tensor:
    return multiply(left[..., None], right.conj()[..., None, :], fused)


def _multiply_backward(
    needs: Any, g: Tensor, matrices: Tensor, right: Tensor, fused: bool
) -> Gradients:
    for_matrices = for_right = None
    if needs[0]:
        products = _outer(g, right, fused) if right.ndim == 5 else multiply(g, right.mH, fused)
        for_matrices = products.sum_to_size(matrices.shape)
    if needs[1]:
        for_right = multiply(matrices.mH, g, fused).sum_to_size(right.shape)
    return for_matrices, for_right


def _power_steps_backward(needs: Any, g: Tensor, *inputs: Any) -> Gradients:
    return power_steps_backward(g, *inputs)


def _quadratic_backward(
    needs: Any, g: Tensor, matrices: Tensor, vectors: Tensor, fused: bool
) -> Gradients:
    for_matrices = for_vectors = None
    if needs[0]:
        outer = _outer(vectors, vectors, fused)
        for_matrices = _for_each_block(outer, g, fused).sum_to_size(matrices.shape)
    if needs[1]:
        products = multiply(matrices, vectors, fused)
        for_vectors = (2 * g[..., None] * products).sum_to_size(vectors.shape)
    return for_matrices, for_vectors


def _combine_backward(
    needs: Any, g: Tensor, matrices: Tensor, coefficients: Tensor, fused: bool
) -> Gradients:
    for_matrices = for_coefficients = None
    if needs[0]:
        for_matrices = _for_each_block(g, coefficients, fused).sum_to_size(matrices.shape)
    if needs[1]:
        for_coefficients = _overlaps(matrices, g, fused)
    return for_matrices, for_coefficients


def _normalize_backward(
    needs: Any, g: Tensor, matrices: Tensor, vectors: Tensor, fused: bool
) -> Gradients:
    forms = quadratic(matrices, vectors, fused)
    gains = plain.inverse_root(forms)[..., None]
    # In terms of the result, since the cube of a gain could overflow.
    unit = vectors * gains
    along = (g.conj() * unit).real.sum(-1) * (forms >= 0) / -2
    for_matrices, for_unit = _quadratic_backward(needs, along, matrices, unit, fused)
    return for_matrices, None if for_unit is None else (g + for_unit) * gains


def _balance_backward(needs: Any, g: Tensor, matrices: Tensor, *rest: Any) -> Gradients:
    for_matrices, for_vectors = balance_backward(g, matrices, *rest)
    return for_matrices.sum_to_size(matrices.shape), for_vectors


def _overlaps(matrices: Tensor, others: Tensor, fused: bool) -> Tensor:
    """Re tr(BᴴAᵗ)."""
    return multiply(matrices.flatten(4)[..., None, :], others.conj().flatten(4), fused)[..., 0].real


def _add_scaled_backward(
    needs: Any, g: Tensor, matrices: Tensor, coefficients: Tensor, others: Tensor, fused: bool
) -> Gradients:
    return (
        g,
        _overlaps(g, others, fused) if needs[1] else None,
        combine(g, coefficients, fused).sum_to_size(others.shape) if needs[2] else None,
    )


def _with_neighbours_backward(needs: Any, g: Tensor, statistics: Tensor, *rest: Any) -> Gradients:
    return (with_neighbours(g, *rest),)


def _solve_backward(
    needs: Any, g: Tensor, matrices: Tensor, right: Tensor, fused: bool
) -> Gradients:
    for_right = solve(matrices, g, fused)
    if not needs[0]:
        return None, for_right
    for_matrices = multiply(-for_right, solve(matrices, right, fused).mH, fused)
    return for_matrices.sum_to_size(matrices.shape), for_right


def invert(matrices: Tensor, fused: bool) -> Tensor:
    return solve(matrices, linalg.identity_like(matrices).expand_as(matrices), fused)


def _log_determinant_backward(needs: Any, g: Tensor, matrices: Tensor, fused: bool) -> Gradients:
    return (g[..., None, None] * invert(matrices, fused),)


multiply = declare(
    "multiply",
    "Tensor matrices, Tensor vectors",
    lambda matrices, right, _: right.new_empty(
        *torch.broadcast_shapes(matrices.shape[:4], right.shape[:4]),
        matrices.shape[4],
        *right.shape[5:],
    ),
    _multiply_backward,
)
power_steps = declare(
    "power_steps",
    "Tensor matrices, Tensor vectors, int count",
    lambda _, vectors, *__: vectors.new_empty(vectors.shape),
    _power_steps_backward,
)
power_steps_backward = declare(
    "power_steps_backward",
    "Tensor gradient, Tensor matrices, Tensor vectors, int count",
    lambda _, matrices, vectors, *__: (
        matrices.new_empty(matrices.shape),
        vectors.new_empty(vectors.shape),
    ),
    results="(Tensor, Tensor)",
)
quadratic = declare(
    "quadratic",
    "Tensor matrices, Tensor vectors",
    lambda matrices, vectors, _: vectors.new_empty(
        torch.broadcast_shapes(matrices.shape[:4], vectors.shape[:4]), dtype=vectors.real.dtype
    ),
    _quadratic_backward,
)
normalize = declare(
    "normalize",
    "Tensor matrices, Tensor vectors",
    lambda _, vectors, __: vectors.new_empty(vectors.shape),
    _normalize_backward,
)
balance = declare(
    "balance",
    "Tensor matrices, Tensor vectors, Tensor shares, float floor",
    lambda _, vectors, *__: vectors.new_empty(*vectors.shape, vectors.shape[4]),
    _balance_backward,
)
balance_backward = declare(
    "balance_backward",
    "Tensor gradient, Tensor matrices, Tensor vectors, Tensor shares, float floor",
    lambda _, matrices, vectors, *__: (
        matrices.new_empty(*vectors.shape[:3], *matrices.shape[3:]),
        vectors.new_empty(vectors.shape),
    ),
    results="(Tensor, Tensor)",
)
combine = declare(
    "combine",
    "Tensor matrices, Tensor coefficients",
    lambda matrices, coefficients, _: matrices.new_empty(
        *coefficients.shape[:3], 1, *matrices.shape[4:]
    ),
    _combine_backward,
    reads_first=lambda _, coefficients, __: coefficients.requires_grad,
)
add_scaled = declare(
    "add_scaled",
    "Tensor matrices, Tensor coefficients, Tensor others",
    lambda matrices, *_: matrices.new_empty(matrices.shape),
    _add_scaled_backward,
    reads_first=never,
)
with_neighbours = declare(
    "with_neighbours",
    "Tensor statistics, float weight",
    lambda statistics, *_: statistics.new_empty(statistics.shape),
    _with_neighbours_backward,
    reads_first=never,
)
solve = declare(
    "solve",
    "Tensor matrices, Tensor right",
    lambda matrices, right, _: right.new_empty(right.shape),
    _solve_backward,
)
log_determinant = declare(
    "log_determinant",
    "Tensor matrices",
    lambda matrices, _: matrices.new_empty(matrices.shape[:4], dtype=matrices.real.dtype),
    _log_determinant_backward,
)
whitener = declare(
    "whitener",
    "Tensor matrices",
    lambda matrices, _: matrices.new_empty(*matrices.shape[:2], 2, *matrices.shape[2:]),
)
