"""Small helpers for vectors and matrices, laid out as the package describes."""

import torch
from torch import Tensor

from torchdiva.kernels.numerics import gather

# 60 dB below its bin's mean, a power no longer says who is present.
FAINT = 1e-6


def inner(left: Tensor, right: Tensor) -> Tensor:
    """leftᴴ right, as scalars."""
    return (left.conj_physical() * right).sum(-1, keepdim=True)


def real_inner(left: Tensor, right: Tensor) -> Tensor:
    """The real part of leftᴴ right, as scalars."""
    return (_parts(left).flatten(-2) * _parts(right).flatten(-2)).sum(-1, keepdim=True)


def squared(tensor: Tensor) -> Tensor:
    """|x|², without the root and the strided passes that make the obvious ways slow."""
    squares = _parts(tensor).square()
    return squares[..., 0] + squares[..., 1]


def divide(vectors: Tensor, scalars: Tensor) -> Tensor:
    """Divide by real scalars, without the squares of a complex division, which can overflow."""
    return vectors * scalars.reciprocal()


def blend(start: Tensor, end: Tensor, scalars: Tensor) -> Tensor:
    """So far from one to the other, for real scalars. `lerp` is slow on complex numbers."""
    parts = torch.lerp(_parts(start), _parts(end), scalars[..., None])
    return torch.view_as_complex(parts.reshape(-1, 2)).view(parts.shape[:-1])


def ramp(values: Tensor, ends: tuple[float, float]) -> Tensor:
    """Zero up to the first end, and one from the second on. They may be in either order."""
    return ((values - ends[0]) / (ends[1] - ends[0])).clamp(0, 1)


def rows_as_filters(matrices: Tensor) -> Tensor:
    """The filters, one source for each row of A, whose outputs wᴴx make up Ax."""
    return matrices[:, 0].movedim(3, 1).conj().contiguous().resolve_conj()


def select(vectors: Tensor, index: Tensor, axis: int) -> Tensor:
    """For each item, the entries along an axis that its row of `index` names."""
    shape = [*vectors.shape[:axis], index.shape[1], *vectors.shape[axis + 1 :]]
    return gather(vectors, axis, index[:, :, None, None, None].movedim(1, axis).expand(shape))


def trace(matrices: Tensor) -> Tensor:
    """The trace of Hermitian matrices, as scalars."""
    return matrices.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True)


def epsilon(tensor: Tensor) -> float:
    """The relative rounding error of the tensor's precision."""
    return torch.finfo(tensor.dtype).eps


def _parts(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor.resolve_conj())
