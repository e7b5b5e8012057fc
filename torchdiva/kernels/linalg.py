"""Small complex factorisations and solves, also on devices that have only real ones.

There each entry a + ib becomes the block [[a, −b], [b, a]]. That keeps sums, products and adjoints,
and so inverses. A Cholesky factor has a real diagonal, and therefore stays triangular.
"""

import torch
from torch import Tensor

from torchdiva.kernels import modes

REAL_ONLY = {"mps"}
# LAPACK takes one matrix after another, on one thread. From so many this small, that is slower.
MANY, SMALL = 1000, 12


def solve(matrices: Tensor, right: Tensor) -> Tensor:
    """For positive definite matrices."""
    if _are_many(matrices, right):
        return _eliminate(matrices.expand(*right.shape[:-1], -1), right)
    return _back(torch.linalg.solve_ex(_there(matrices), _there(right))[0])


def cholesky(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factor, and a number that is positive where there is none."""
    lower, failed = torch.linalg.cholesky_ex(_there(matrices))
    return _back(lower), failed


def invert_lower(lower: Tensor) -> Tensor:
    if _are_many(lower, lower):
        return _eliminate(lower, identity_like(lower).expand_as(lower))
    lower = _there(lower)
    return _back(torch.linalg.solve_triangular(lower, identity_like(lower), upper=False))


def identity_like(matrices: Tensor) -> Tensor:
    return torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)


def _are_many(matrices: Tensor, right: Tensor) -> bool:
    if not modes.is_cpu_inference(matrices, right):
        return False
    return matrices.shape[-1] <= SMALL and right.shape[:-2].numel() >= MANY


def _eliminate(matrices: Tensor, right: Tensor) -> Tensor:
    """Gauss-Jordan on all matrices side by side. Their pivots must be real and positive."""
    size, batch = matrices.shape[-1], right.shape[:-2]
    table = right.new_empty(size, size + right.shape[-1], *batch)
    table[:, :size], table[:, size:] = (x.movedim((-2, -1), (0, 1)) for x in (matrices, right))
    for k in range(size):
        row = table[k, k + 1 :] * table[k, k].real.reciprocal()
        table[:, k + 1 :].addcmul_(table[:, k, None], row, value=-1)
        table[k, k + 1 :] = row
    return table[:, size:].movedim((0, 1), (-2, -1))


def _there(matrices: Tensor) -> Tensor:
    if matrices.device.type not in REAL_ONLY:
        return matrices
    a, b = torch.view_as_real(matrices.resolve_conj()).unbind(-1)
    rows = [torch.stack(pair, -1).flatten(-2) for pair in ((a, -b), (b, a))]
    return torch.stack(rows, -2).flatten(-3, -2)


def _back(matrices: Tensor) -> Tensor:
    if matrices.is_complex():
        return matrices
    return torch.complex(matrices[..., ::2, ::2], matrices[..., 1::2, ::2])
