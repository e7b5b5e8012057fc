"""The operators on small matrices. Each is followed by its derivative and its declaration."""

from typing import Any

import torch
from torch import Tensor

from torchdiva.kernels.blocks import Blocks
from torchdiva.kernels.numerics import identity_like
from torchdiva.kernels.ops.declaring import Gradients, declare, never
from torchdiva.kernels.reference import algebra as reference

__all__ = [
    "add_scaled",
    "average",
    "floored",
    "invert",
    "log_determinant",
    "multiply",
    "normalize",
    "normalized_average",
    "power_steps",
    "quadratic",
    "solve",
    "whitener",
    "with_neighbours",
]


def _like(tensor: Tensor, *_: Any) -> Tensor:
    return tensor.new_empty(tensor.shape)


def _like_second(_: Tensor, *rest: Any) -> Tensor:
    return _like(*rest)


def multiply(matrices: Tensor, right: Tensor) -> Tensor:
    """With vectors or matrices on the right."""
    return _multiply(matrices, right)


def _multiply_backward(needs: Any, g: Tensor, matrices: Tensor, right: Tensor) -> Gradients:
    for_matrices = for_right = None
    if needs[0]:
        products = _outer(g, right) if right.ndim == 5 else multiply(g, right.mH)
        for_matrices = products.sum_to_size(matrices.shape)
    if needs[1]:
        for_right = multiply(matrices.mH, g).sum_to_size(right.shape)
    return for_matrices, for_right


_multiply = declare(
    "multiply",
    "Tensor matrices, Tensor vectors",
    lambda matrices, right: right.new_empty(
        *torch.broadcast_shapes(matrices.shape[:4], right.shape[:4]),
        matrices.shape[4],
        *right.shape[5:],
    ),
    _multiply_backward,
)


def power_steps(matrices: Tensor, vectors: Tensor, count: int) -> Tensor:
    """w ← Aw / ‖Aw‖, `count` times."""
    return _power_steps(matrices, vectors, count)


_power_steps_backward = declare(
    "power_steps_backward",
    "Tensor gradient, Tensor matrices, Tensor vectors, int count",
    lambda _, matrices, vectors, __: (_like(matrices), _like(vectors)),
    results="(Tensor, Tensor)",
)
_power_steps = declare(
    "power_steps",
    "Tensor matrices, Tensor vectors, int count",
    _like_second,
    lambda _, *inputs: _power_steps_backward(*inputs),
)


def quadratic(matrices: Tensor, vectors: Tensor) -> Tensor:
    """The scalars wᴴAw, for Hermitian matrices A."""
    return _quadratic(matrices, vectors)[..., None]


def _quadratic_backward(needs: Any, g: Tensor, matrices: Tensor, vectors: Tensor) -> Gradients:
    for_matrices = for_vectors = None
    if needs[0]:
        for_matrices = _for_each_block(_outer(vectors, vectors), g).sum_to_size(matrices.shape)
    if needs[1]:
        for_vectors = (2 * g[..., None] * multiply(matrices, vectors)).sum_to_size(vectors.shape)
    return for_matrices, for_vectors


_quadratic = declare(
    "quadratic",
    "Tensor matrices, Tensor vectors",
    lambda matrices, vectors: vectors.new_empty(
        torch.broadcast_shapes(matrices.shape[:4], vectors.shape[:4]), dtype=vectors.real.dtype
    ),
    _quadratic_backward,
)


def normalize(matrices: Tensor, vectors: Tensor) -> Tensor:
    """w / √(wᴴAw), for one block. A zero vector stays zero."""
    return _normalize(matrices, vectors)


def _normalize_backward(needs: Any, g: Tensor, matrices: Tensor, vectors: Tensor) -> Gradients:
    forms = _quadratic(matrices, vectors)
    gains = reference.inverse_root(forms)[..., None]
    # In terms of the result, since the cube of a gain could overflow.
    unit = vectors * gains
    along = (g.conj() * unit).real.sum(-1) * (forms >= 0) / -2
    for_matrices, for_unit = _quadratic_backward(needs, along, matrices, unit)
    return for_matrices, None if for_unit is None else (g + for_unit) * gains


_normalize = declare(
    "normalize", "Tensor matrices, Tensor vectors", _like_second, _normalize_backward
)


def average(matrices: Tensor, blocks: Blocks, coefficients: Tensor | float = 1.0) -> Tensor:
    """⟨cₜAᵗ⟩ₜ, for real scalars c."""
    weights = (coefficients * blocks.shares)[..., 0]
    sources = max(matrices.shape[1], weights.shape[1])
    return _combine(matrices, weights.expand(-1, sources, matrices.shape[2], -1))


def _combine_backward(needs: Any, g: Tensor, matrices: Tensor, coefficients: Tensor) -> Gradients:
    return (
        _for_each_block(g, coefficients).sum_to_size(matrices.shape) if needs[0] else None,
        _overlaps(matrices, g) if needs[1] else None,
    )


_combine = declare(
    "combine",
    "Tensor matrices, Tensor coefficients",
    lambda matrices, weights: matrices.new_empty(*weights.shape[:3], 1, *matrices.shape[4:]),
    _combine_backward,
    reads_first=lambda _, coefficients: coefficients.requires_grad,
)


def floored(forms: Tensor, blocks: Blocks, floor: float) -> Tensor:
    """The blocks' scalars, plus `floor` times their mean. They are safe to divide by."""
    return reference.floored(forms[..., 0], blocks.shares.flatten(1), floor)[..., None]


def normalized_average(matrices: Tensor, vectors: Tensor, blocks: Blocks, floor: float) -> Tensor:
    """⟨Aᵗ / (wᴴAᵗw)⟩ₜ, with the divisors `floored`, for vectors with one block."""
    return _normalized_average(matrices, vectors, blocks.shares.flatten(1), floor)


def _normalized_average_backward(needs: Any, g: Tensor, matrices: Tensor, *rest: Any) -> Gradients:
    for_matrices, for_vectors = _normalized_average_gradients(g, matrices, *rest, needs[0])
    return for_matrices.sum_to_size(matrices.shape) if needs[0] else None, for_vectors


_normalized_average_gradients = declare(
    "normalized_average_backward",
    "Tensor gradient, Tensor matrices, Tensor vectors, Tensor shares, float floor",
    lambda _, matrices, vectors, shares, floor, with_matrices=True: (
        matrices.new_empty((*vectors.shape[:3], *matrices.shape[3:]) if with_matrices else 0),
        _like(vectors),
    ),
    results="(Tensor, Tensor)",
    added="bool with_matrices=True",
)
_normalized_average = declare(
    "normalized_average",
    "Tensor matrices, Tensor vectors, Tensor shares, float floor",
    lambda _, vectors, *__: vectors.new_empty(*vectors.shape, vectors.shape[4]),
    _normalized_average_backward,
)


def add_scaled(matrices: Tensor, coefficients: Tensor, others: Tensor) -> Tensor:
    """Aᵗ + cₜB, for real scalars c and matrices B with one source and block."""
    return _add_scaled(matrices, coefficients[..., 0].expand(matrices.shape[:4]), others)


def _add_scaled_backward(
    needs: Any, g: Tensor, matrices: Tensor, coefficients: Tensor, others: Tensor
) -> Gradients:
    return (
        g,
        _overlaps(g, others) if needs[1] else None,
        _combine(g, coefficients).sum_to_size(others.shape) if needs[2] else None,
    )


_add_scaled = declare(
    "add_scaled",
    "Tensor matrices, Tensor coefficients, Tensor others",
    _like,
    _add_scaled_backward,
    reads_first=never,
)


def with_neighbours(statistics: Tensor, weight: float) -> Tensor:
    """Each block's vectors or matrices, with those beside it added in at this weight."""
    return _with_neighbours(statistics, weight)


_with_neighbours = declare(
    "with_neighbours",
    "Tensor statistics, float weight",
    _like,
    lambda _, g, __, weight: (with_neighbours(g, weight),),
    reads_first=never,
)


def solve(matrices: Tensor, right: Tensor) -> Tensor:
    """A⁻¹B, for positive semidefinite matrices A and any matrices B."""
    return _solve(matrices, right)


def _solve_backward(needs: Any, g: Tensor, matrices: Tensor, right: Tensor) -> Gradients:
    for_right = solve(matrices, g)
    if not needs[0]:
        return None, for_right
    return multiply(-for_right, solve(matrices, right).mH).sum_to_size(matrices.shape), for_right


_solve = declare("solve", "Tensor matrices, Tensor right", _like_second, _solve_backward)


def invert(matrices: Tensor) -> Tensor:
    return solve(matrices, identity_like(matrices).expand_as(matrices))


def log_determinant(matrices: Tensor) -> Tensor:
    """The scalars log det A, for positive definite matrices A."""
    return _log_determinant(matrices)[..., None]


_log_determinant = declare(
    "log_determinant",
    "Tensor matrices",
    lambda matrices: matrices.new_empty(matrices.shape[:4], dtype=matrices.real.dtype),
    lambda _, g, matrices: (g[..., None, None] * invert(matrices),),
)


def whitener(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """L and L⁻¹ with LLᴴ = A, for one source and block. They have no gradient."""
    factors = _whitener(matrices.detach()[:, 0, :, 0])[:, None]
    return factors[:, :, :, :1], factors[:, :, :, 1:].contiguous()


_whitener = declare(
    "whitener",
    "Tensor matrices",
    lambda matrices: matrices.new_empty(*matrices.shape[:2], 2, *matrices.shape[2:]),
)


def _for_each_block(matrices: Tensor, gains: Tensor) -> Tensor:
    """Matrices with one block, or one for each, times real gains for each block."""
    if matrices.shape[3] > 1 or gains.shape[3] == 1:
        return matrices * gains[..., None, None]
    column = gains[:, :, :, None, :, None].to(matrices.dtype)
    products = multiply(column, matrices.flatten(4)[..., None, :])
    return products[:, :, :, 0].unflatten(4, matrices.shape[4:])


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return multiply(left[..., None], right.conj()[..., None, :])


def _overlaps(matrices: Tensor, others: Tensor) -> Tensor:
    """Re tr(BᴴAᵗ)."""
    return multiply(matrices.flatten(4)[..., None, :], others.conj().flatten(4))[..., 0].real
