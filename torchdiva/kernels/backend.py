"""The one place that decides whether the compiled loops run, or plain torch."""

import importlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import ModuleType

import torch
from torch import Tensor

from torchdiva import precision
from torchdiva.kernels import modes
from torchdiva.kernels.reference.cache import caching

NAMES = ("auto", "fused", "plain")
_thread = threading.local()


@contextmanager
def running(name: str, device: torch.device) -> Iterator[None]:
    """Within this, the operators of this thread run on that backend, at full precision."""
    if name == "fused" and not torch.compiler.is_compiling():
        resolve(name, device)
    outer, _thread.name = current(), name
    try:
        with precision.full(device), caching():
            yield
    finally:
        _thread.name = outer


def current() -> str:
    return getattr(_thread, "name", "auto")


def resolve(name: str, device: torch.device | str) -> str:
    """What runs for input on this device: "fused" or "plain"."""
    on_cpu = torch.device(device).type == "cpu"
    is_fused = name != "plain" and on_cpu and loops("operators") is not None
    if name == "fused" and not on_cpu:
        raise ValueError(f"Expected input on the CPU for the fused backend, found {device}.")
    if name == "fused" and not is_fused:
        raise ValueError(
            "Expected a working numba for the fused backend, found that it cannot be imported or "
            "that NUMBA_DISABLE_JIT is set."
        )
    return "fused" if is_fused else "plain"


def allows_loops(tensor: Tensor) -> bool:
    return tensor.is_cpu and current() != "plain"


@cache
def loops(name: str) -> ModuleType | None:
    """A module of `cpu`, or None if numba cannot compile. It is slow to load, so it waits."""
    try:
        numba = importlib.import_module("numba")
    except ImportError:
        return None
    if numba.config.DISABLE_JIT:
        return None
    return importlib.import_module(f"torchdiva.kernels.cpu.{name}")


def is_surely_none(flags: Tensor) -> bool:
    """Whether work that only flagged entries need can be skipped.

    A GPU is not asked, since that would wait for it. Nor is the plain backend, so that on a CPU it
    does just what a GPU would.
    """
    return allows_loops(flags) and modes.is_readable(flags) and not flags.any()
