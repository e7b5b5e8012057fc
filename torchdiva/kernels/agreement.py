"""Whether a kernel or a CUDA graph gave what plain torch gives."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

# Rounding stays far below this, and a fault goes far beyond it.
TOLERANCE = 1e-3


def tensors(value: Any) -> list[Tensor]:
    """Those in a tensor, or in nested tuples and lists."""
    if isinstance(value, tuple | list):
        return [tensor for part in value for tensor in tensors(part)]
    return [value] if isinstance(value, Tensor) else []


def difference(found: Any, expected: Any) -> float:
    """The largest relative error among their `tensors`. It waits for the device."""
    found, expected = tensors(found), tensors(expected)
    if [one.shape for one in found] != [one.shape for one in expected]:
        return math.inf
    return max(map(_relative_error, found, expected), default=0.0)


@contextmanager
def waiting_allowed(device: torch.device) -> Iterator[None]:
    """A check that happens once is no reason to stop a program that forbids waiting."""
    mode = torch.cuda.get_sync_debug_mode() if device.type == "cuda" else 0
    if mode:
        torch.cuda.set_sync_debug_mode(0)
    try:
        yield
    finally:
        if mode:
            torch.cuda.set_sync_debug_mode(mode)


def _relative_error(found: Tensor, expected: Tensor) -> float:
    """Without the items whose input was not finite, in which a NaN may spread differently."""
    if not expected.numel():
        return 0.0
    found, expected = (_rows(one) for one in (found, expected))
    counts = expected.isfinite().all(1)
    error = _size((found - expected)[counts])
    ratio = 0.0 if error == 0 else float(error / _size(expected[counts]))
    return math.inf if math.isnan(ratio) else ratio


def _rows(tensor: Tensor) -> Tensor:
    tensor = torch.atleast_1d(tensor.detach())
    parts = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
    return parts.reshape(len(parts), -1).to(torch.promote_types(parts.dtype, torch.float32))


def _size(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dtype=torch.float64)
