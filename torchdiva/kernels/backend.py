"""The one place that picks, for each operator, the device's kernel or else the definition."""

import importlib
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from types import ModuleType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdiva._utils import modes, options, precision
from torchdiva.kernels.reference.cache import caching

Function = Callable[..., Any]


class Backend(NamedTuple):
    """Kernels for any of the operators and composites.

    Attributes:
        device: The type of device on which "auto" takes it.
        module: It has `devices()`, the types that it takes, `find(name, *inputs)`, which gives a
            kernel or None, and `run(kernel, definition, *inputs)`.
        expects: What it needs, and `lacks` what is wrong if the module cannot be imported.
    """

    device: str
    module: str
    expects: str
    lacks: str


BACKENDS = {
    "fused": Backend(
        "cpu",
        "torchdiva.kernels.cpu.backend",
        "input on the CPU",
        "that numba cannot be imported or that NUMBA_DISABLE_JIT is set",
    ),
    "triton": Backend(
        "cuda",
        "torchdiva.kernels.gpu.backend",
        "input on a CUDA device, or on the CPU under TRITON_INTERPRET=1,",
        "that Triton, which comes with PyTorch's CUDA build for Linux, cannot be imported",
    ),
}
NAMES = options.CHOICES["backend"]
_FOR_DEVICE = {backend.device: name for name, backend in BACKENDS.items()}


class _Thread(threading.local):
    def __init__(self) -> None:
        self.name = "auto"  # From the start, or a compiler would see a change after the first call.


_thread = _Thread()


@contextmanager
def running(name: str, device: torch.device) -> Iterator[None]:
    """Within this, the operators of this thread run on that backend, at full precision."""
    if name in BACKENDS and not torch.compiler.is_compiling():
        resolve(name, device)
    outer, _thread.name = current(), name
    try:
        with precision.full(device), caching():
            yield
    finally:
        _thread.name = outer


def current() -> str:
    return _thread.name


def resolve(name: str, device: torch.device | str) -> str:
    """The backend that runs for input on this device. One that is asked for by name must."""
    found = _available(name, torch.device(device).type)
    if name in BACKENDS and found != name:
        backend = BACKENDS[name]
        if _load(name) is None:
            raise ValueError(f"Expected a compiler for the {name} backend, found {backend.lacks}.")
        raise ValueError(f"Expected {backend.expects} for the {name} backend, found {device}.")
    return found


def pick(name: str, definition: Function, *inputs: Any) -> Function | None:
    """The kernel of this name for such inputs, if there is one. It may yet call the definition."""
    module = _load(_available(current(), inputs[0].device.type))
    kernel = module and module.find(name, *inputs)
    return partial(module.run, kernel, definition) if module and kernel else None


def is_surely_none(flags: Tensor) -> bool:
    """Whether work that only flagged entries need can be skipped.

    A GPU is not asked, since that would wait for it. Nor are the backends that a GPU runs, so that
    on a CPU they do just what it would.
    """
    return current() in ("auto", "fused") and modes.is_readable(flags) and not flags.any()


def _available(name: str, device: str) -> str:
    name = _FOR_DEVICE.get(device, "plain") if name == "auto" else name
    module = _load(name)
    return name if module and device in module.devices() else "plain"


@cache
def _load(name: str) -> ModuleType | None:
    """A compiler is slow to import, so it waits until it is wanted."""
    try:
        return importlib.import_module(BACKENDS[name].module) if name in BACKENDS else None
    except ImportError:
        return None
