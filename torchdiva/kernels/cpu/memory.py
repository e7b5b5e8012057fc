"""CPU memory for large results, used again once the tensor that held it is gone.

Filling pages that are new to the process can take longer than the kernel that computes them, and
the C library hands large blocks back to the system as soon as they are freed.
"""

import math
import weakref
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchdiva._utils import modes

MIN_BYTES = 1 << 20
MAX_IDLE_BYTES = 256 << 20

# No lock guards this, since a finalizer can run at any time. Each `pop` is atomic by itself.
_idle: dict[int, np.ndarray] = {}


def empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    return torch.from_numpy(empty_array(shape, dtype))


def spare(like: Tensor, *others: Tensor) -> Tensor | None:
    """An `out` for a torch function of these, or None where torch must allocate it."""
    if modes.is_cpu_inference(like, *others) and like.nbytes >= MIN_BYTES:
        return empty(like.shape, like.dtype)
    return None


def empty_array(shape: Sequence[int], dtype: torch.dtype) -> np.ndarray:
    size, kind = math.prod(shape) * dtype.itemsize, _for_numpy(dtype)
    if size < MIN_BYTES:
        return np.empty(shape, kind)
    buffer = _take(size)
    array = buffer[:size].view(kind).reshape(shape)
    weakref.finalize(array, _give_back, buffer).atexit = False
    return array


@cache
def _for_numpy(dtype: torch.dtype) -> np.dtype:
    return np.dtype(str(dtype).removeprefix("torch."))


def _take(size: int) -> np.ndarray:
    for key, buffer in reversed(_idle.copy().items()):
        if size <= buffer.size <= 1.25 * size and _idle.pop(key, None) is not None:
            return buffer
    return np.empty(size, np.uint8)  # Unlike torch, NumPy asks the system for huge pages.


def _give_back(buffer: np.ndarray) -> None:
    """Keep the most recent buffers, up to the limit."""
    if buffer.size > MAX_IDLE_BYTES:
        return
    _idle[id(buffer)] = buffer
    kept = 0
    for key, other in reversed(_idle.copy().items()):
        kept += other.size
        if kept > MAX_IDLE_BYTES:
            _idle.pop(key, None)
