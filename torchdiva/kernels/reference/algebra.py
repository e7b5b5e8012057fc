"""The operators on small matrices."""

import torch
from torch import Tensor

from torchdiva.kernels.numerics import least_form, least_scale, outer
from torchdiva.kernels.reference import linalg


def multiply(matrices: Tensor, right: Tensor) -> Tensor:
    """Matrix times vector or matrix. Either may be shared between the sources or the blocks."""
    return torch.einsum("bsftij,bsftj...->bsfti...", matrices, right)


def power_steps(matrices: Tensor, vectors: Tensor, count: int) -> Tensor:
    """w ← Aw / ‖Aw‖, `count` times."""
    if count % 2 == 0:  # A GPU pays for each operation, and this halves them.
        matrices, count = matrices @ matrices, count // 2
    columns = vectors[..., None]
    for _ in range(count):
        parts = torch.view_as_real(matrices @ columns)
        norms = torch.linalg.vector_norm(parts, dim=(-3, -2, -1), keepdim=True)
        columns = torch.view_as_complex(parts / norms.clamp_min(least_scale(norms.dtype)))
    return columns[..., 0]


def power_steps_backward(
    gradient: Tensor, matrices: Tensor, vectors: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """The gradients of `power_steps`. Only the last scaling has an effect on them."""
    states, gains = [vectors[..., None]], []
    for _ in range(count):
        product = matrices @ states[-1]
        gains.append(_inverse_norm(product))
        states.append(product * gains[-1])
    last, gradient = states.pop(), gradient[..., None]
    gradient = gradient - last * (last.conj_physical() * gradient).sum(-2, keepdim=True).real
    adjoint, for_products = matrices.conj_physical().mT, []
    for gain in reversed(gains):
        for_products.append(gradient * gain)
        gradient = adjoint @ for_products[-1]
    for_matrices = torch.cat(for_products[::-1], -1) @ torch.cat(states, -1).conj_physical().mT
    return for_matrices, gradient[..., 0]


def quadratic(matrices: Tensor, vectors: Tensor) -> Tensor:
    """wᴴAw for Hermitian A, with the operands of `multiply`."""
    products = torch.view_as_real(multiply(matrices, vectors))
    return (torch.view_as_real(vectors.resolve_conj()) * products).sum((-2, -1))


def normalize(matrices: Tensor, vectors: Tensor) -> Tensor:
    """w / √(wᴴAw), with one block. A zero vector stays zero."""
    return vectors * inverse_root(quadratic(matrices, vectors))[..., None]


def normalized_average(matrices: Tensor, vectors: Tensor, shares: Tensor, floor: float) -> Tensor:
    """Σₜ sₜAᵗ / (wᴴAᵗw), with the forms `floored`, for the blocks' shares s, (batch, block)."""
    forms = floored(_overlaps(matrices, outer(vectors, vectors)).clamp_min(0), shares, floor)
    return combine(matrices, shares[:, None, None] / forms)


def normalized_average_backward(
    gradient: Tensor,
    matrices: Tensor,
    vectors: Tensor,
    shares: Tensor,
    floor: float,
    with_matrices: bool = True,
) -> tuple[Tensor, Tensor]:
    """The gradients of `normalized_average`, for each source's matrices and for the vectors."""
    products = outer(vectors, vectors)
    forms = _overlaps(matrices, products)
    divisors = floored(forms.clamp_min(0), shares, floor)
    gains = shares[:, None, None] / divisors
    for_divisors = -_overlaps(matrices, gradient) * gains / divisors
    for_mean = floor * for_divisors.sum(3, keepdim=True)
    for_forms = (for_divisors + shares[:, None, None] * for_mean) * (forms >= 0)
    for_vectors = multiply(combine(matrices, 2 * for_forms), vectors)
    if not with_matrices:
        return matrices.new_empty(0), for_vectors
    return gains[..., None, None] * gradient + for_forms[..., None, None] * products, for_vectors


def combine(matrices: Tensor, coefficients: Tensor) -> Tensor:
    """Σₜ cₜAᵗ, with one block, for real coefficients of shape (batch, source, freq, block)."""
    sums = coefficients[..., None, :] @ _parts(matrices)
    return torch.view_as_complex(sums.unflatten(4, (*matrices.shape[4:], 2)))


def add_scaled(matrices: Tensor, coefficients: Tensor, others: Tensor) -> Tensor:
    """Aᵗ + cₜB, for coefficients as in `combine`, and matrices B with one source and block."""
    return matrices.addcmul(coefficients[..., None, None].to(others.dtype), others)


def with_neighbours(statistics: Tensor, weight: float) -> Tensor:
    """Aᵗ + c (Aᵗ⁻¹ + Aᵗ⁺¹), for vectors or matrices."""
    sums = statistics.clone()
    sums[:, :, :, 1:].add_(statistics[:, :, :, :-1], alpha=weight)
    sums[:, :, :, :-1].add_(statistics[:, :, :, 1:], alpha=weight)
    return sums


def solve(matrices: Tensor, right: Tensor) -> Tensor:
    """A⁻¹B for Hermitian, positive semidefinite A, which the margin makes definite."""
    lower = linalg.cholesky(matrices)
    halfway = linalg.solve_triangular(lower, right)
    return linalg.solve_triangular(lower.conj_physical().mT, halfway, upper=True)


def log_determinant(matrices: Tensor) -> Tensor:
    """log det A for positive definite A, (batch, source, freq, block)."""
    return 2 * linalg.cholesky(matrices).diagonal(dim1=-2, dim2=-1).real.log().sum(-1)


def whitener(matrices: Tensor) -> Tensor:
    """The Cholesky factor of (batch, freq, n, n) and its inverse, as (batch, freq, 2, n, n)."""
    lower = linalg.cholesky(matrices)
    return torch.stack([lower, linalg.invert_lower(lower)], 2)


def floored(forms: Tensor, shares: Tensor, floor: float) -> Tensor:
    """Each block's form, with `floor` times their mean added. They are then safe to divide by."""
    mean = (forms * shares[:, None, None]).sum(3, keepdim=True)
    return forms.add(mean, alpha=floor) + least_form(forms.dtype)


def inverse_root(forms: Tensor) -> Tensor:
    return (forms.clamp_min(0) + least_form(forms.dtype)).rsqrt()


def _parts(matrices: Tensor) -> Tensor:
    """Each matrix as one real vector."""
    return torch.view_as_real(matrices.resolve_conj()).flatten(-3)


def _overlaps(matrices: Tensor, others: Tensor) -> Tensor:
    """Re tr(BᴴAᵗ), for matrices B with one block. That is wᴴAᵗw for B = w wᴴ."""
    return (_parts(others) @ _parts(matrices).mT)[..., 0, :]


def _inverse_norm(columns: Tensor) -> Tensor:
    squares = _parts(columns).square().sum(-1)[..., None, None]
    return (squares + torch.finfo(squares.dtype).tiny).rsqrt()
