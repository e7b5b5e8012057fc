"""Floors, and small helpers on tensors, which the operators and the equations share."""

import torch
from torch import Tensor

# These devices have no complex factorisations, and no complex `gather` or `scatter_add`.
REAL_ONLY = {"mps"}
# The least that WPE adds to a diagonal, so that a row that is silent or unused predicts nothing.
IDLE_LOAD = 3.5e-4


def least_form(dtype: torch.dtype) -> float:
    """What is added to a form wᴴAw before dividing by it: the square of the rounding error."""
    return torch.finfo(dtype).eps ** 2


def least_scale(dtype: torch.dtype) -> float:
    """The least number whose square is safe to divide by."""
    return torch.finfo(dtype).tiny ** 0.5


def margin(dtype: torch.dtype) -> tuple[float, float]:
    """What is added to a diagonal entry to outweigh rounding: a share of it, and a constant."""
    return 16 * torch.finfo(dtype).eps, least_scale(dtype)


def safe_to_divide_by(scale: Tensor) -> Tensor:
    """One in place of zero, and otherwise at least the `least_scale`."""
    return scale.clamp_min(least_scale(scale.dtype)).masked_fill(scale == 0, 1)


def identity_like(matrices: Tensor) -> Tensor:
    return torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)


def outer(left: Tensor, right: Tensor) -> Tensor:
    """left rightᴴ, as matrices."""
    return left[..., :, None] * right.conj_physical()[..., None, :]


def gather(x: Tensor, axis: int, index: Tensor) -> Tensor:
    """`torch.gather`, on any device."""
    if not x.is_complex() or x.device.type not in REAL_ONLY:
        return x.gather(axis, index)
    parts = torch.view_as_real(x.resolve_conj())
    return torch.view_as_complex(parts.gather(axis % x.ndim, _for_both_parts(index)))


def scatter_add_(x: Tensor, axis: int, index: Tensor, values: Tensor) -> Tensor:
    """`Tensor.scatter_add_` for complex tensors, on any device."""
    if x.device.type not in REAL_ONLY:
        return x.scatter_add_(axis, index, values)
    parts = torch.view_as_real(values.resolve_conj())
    torch.view_as_real(x).scatter_add_(axis % x.ndim, _for_both_parts(index), parts)
    return x


def _for_both_parts(index: Tensor) -> Tensor:
    return index[..., None].expand(*index.shape, 2)
