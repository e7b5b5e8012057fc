"""The precision in which the layer computes: double if the input is, and otherwise single."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchdiva.rounding import FullPrecision


def real_dtype(tensor: Tensor) -> torch.dtype:
    return torch.float64 if tensor.dtype in (torch.float64, torch.complex128) else torch.float32


def complex_dtype(tensor: Tensor) -> torch.dtype:
    return torch.complex128 if real_dtype(tensor) == torch.float64 else torch.complex64


def output_dtype(spec: Tensor) -> torch.dtype:
    return complex_dtype(spec) if spec.is_complex() else real_dtype(spec)


def full(device: torch.device) -> AbstractContextManager[Any]:
    """Without autocast or TF32. In a compiled graph, the operators switch off TF32 themselves."""
    if device.type == "meta":  # It has no autocast to turn off.
        return nullcontext()
    if torch.compiler.is_compiling():
        return torch.autocast(device.type, enabled=False)
    return FullPrecision(device)
