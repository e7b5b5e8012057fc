"""Cholesky factors and triangular solves, which unlike LU do not make the host wait for a GPU.

On a device that has only real ones, each entry a + ib becomes the block [[a, −b], [b, a]]. That
keeps sums, products and adjoints, and so inverses. A Cholesky factor has a real diagonal, and
therefore stays triangular.
"""

import torch
from torch import Tensor

from torchdiva.kernels import numerics


def cholesky(matrices: Tensor) -> Tensor:
    """The lower factor of Hermitian, positive semidefinite matrices, with their `margin`."""
    (relative, absolute), loaded = numerics.margin(matrices.dtype), matrices.clone()
    diagonal = loaded.diagonal(dim1=-2, dim2=-1).real
    diagonal.mul_(1 + relative).add_(absolute)
    lower, failed = torch.linalg.cholesky_ex(_for_device(loaded))
    # Rounding can defeat the margin. Any invertible factor of the right size will then do.
    fallback = diagonal.detach().sqrt().diag_embed()
    return torch.where(failed[..., None, None].bool(), fallback, _as_complex(lower))


def solve_triangular(triangle: Tensor, right: Tensor, *, upper: bool = False) -> Tensor:
    solved = torch.linalg.solve_triangular(_for_device(triangle), _for_device(right), upper=upper)
    return _as_complex(solved)


def invert_lower(lower: Tensor) -> Tensor:
    return solve_triangular(lower, numerics.identity_like(lower))


def _for_device(matrices: Tensor) -> Tensor:
    if matrices.device.type not in numerics.REAL_ONLY:
        return matrices
    a, b = torch.view_as_real(matrices.resolve_conj()).unbind(-1)
    rows = [torch.stack(pair, -1).flatten(-2) for pair in ((a, -b), (b, a))]
    return torch.stack(rows, -2).flatten(-3, -2)


def _as_complex(matrices: Tensor) -> Tensor:
    if matrices.is_complex():
        return matrices
    return torch.complex(matrices[..., ::2, ::2], matrices[..., 1::2, ::2])
