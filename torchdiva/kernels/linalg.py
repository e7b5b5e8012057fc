"""Small complex factorisations and solves, also on devices that have only real ones.

There each entry a + ib becomes the block [[a, −b], [b, a]]. That keeps sums, products and adjoints,
and so inverses. A Cholesky factor has a real diagonal, and therefore stays triangular.
"""

import torch
from torch import Tensor

REAL_ONLY = {"mps"}


def solve(matrices: Tensor, right: Tensor) -> Tensor:
    return _back(torch.linalg.solve_ex(_there(matrices), _there(right))[0])


def cholesky(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The lower factor, and a number that is positive where there is none."""
    lower, failed = torch.linalg.cholesky_ex(_there(matrices))
    return _back(lower), failed


def invert_lower(lower: Tensor) -> Tensor:
    lower = _there(lower)
    identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
    return _back(torch.linalg.solve_triangular(lower, identity, upper=False))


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
