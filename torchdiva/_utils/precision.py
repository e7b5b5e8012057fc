"""The precision in which the layer computes: double if the input is, and otherwise single."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor

from torchdiva._utils.tf32 import without_tf32


class _Thread(threading.local):
    def __init__(self) -> None:
        self.is_within = False


_thread = _Thread()


def real_dtype(tensor: Tensor) -> torch.dtype:
    return torch.float64 if tensor.dtype in (torch.float64, torch.complex128) else torch.float32


def complex_dtype(tensor: Tensor) -> torch.dtype:
    return torch.complex128 if real_dtype(tensor) == torch.float64 else torch.complex64


def output_dtype(spec: Tensor) -> torch.dtype:
    return complex_dtype(spec) if spec.is_complex() else real_dtype(spec)


@contextmanager
def full(device: torch.device) -> Iterator[None]:
    """Without autocast or TF32. In a compiled graph, the operators switch off TF32 themselves."""
    if device.type == "meta":  # It has no autocast to turn off.
        yield
    elif torch.compiler.is_compiling():
        # One region for all, since torch cannot load a program in which a nested one is empty.
        is_nested, _thread.is_within = _thread.is_within, True
        try:
            with nullcontext() if is_nested else torch.autocast(device.type, enabled=False):
                yield
        finally:
            _thread.is_within = is_nested
    else:
        is_on = torch.is_autocast_enabled(device.type)
        with torch.autocast(device.type, enabled=False) if is_on else nullcontext(), without_tf32():
            yield
