"""Tensors in and out of the compiled loops."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdiva.kernels.cpu import memory, threads, tiles

# The real numbers of which each type is made.
_PARTS = {np.dtype(kind): np.dtype(kind.lower()) for kind in "fdFD"}


def run(
    loop: Callable[..., None], shape: Sequence[int], dtype: torch.dtype, jobs: int, *inputs: Any
) -> Tensor:
    """A loop with so many jobs for each item."""
    out = memory.empty_array(shape, dtype)
    if out.size:
        threads.run(loop, len(out) * jobs, *map(array, (out, *inputs)))
    return torch.from_numpy(out)


def run_tiled(
    loop: Callable[..., None], shape: Sequence[int], dtype: torch.dtype, *inputs: Any
) -> Tensor:
    """A loop whose jobs and operands are as `tiles` describes."""
    out = memory.empty_array(shape, dtype)
    if out.size:
        threads.run(loop, shape[0] * tiles.count(shape[2]), *map(rows, (out, *inputs)))
    return torch.from_numpy(out)


def bits_of(x: Tensor) -> Tensor:
    """The real and imaginary parts side by side, read as integers."""
    parts = torch.view_as_real(x.resolve_conj().contiguous()).flatten(-2)
    return parts.view(torch.int32 if parts.dtype == torch.float32 else torch.int64)


def dense(x: Tensor) -> Tensor:
    return x if x.is_contiguous() else memory.empty(x.shape, x.dtype).copy_(x.detach())


def array(value: Any) -> Any:
    """A tensor as a dense array, and anything else as it is."""
    if not isinstance(value, Tensor):
        return value
    value = dense(value)
    if value.is_conj() or value.is_neg() or (value.requires_grad and torch.is_grad_enabled()):
        return value.numpy(force=True)
    return value.numpy()


def rows(value: Any) -> Any:
    """As `array`, but vectors and matrices are laid out as `tiles` describes."""
    found = array(value)
    if type(found) is not np.ndarray or found.ndim < 5:
        return found
    shape = found.shape
    return found.reshape(shape[0], shape[1], shape[2], math.prod(shape[3:])).view(
        _PARTS[found.dtype]
    )
