"""Trading time for the memory that autograd keeps."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import torch
from torch.utils.checkpoint import checkpoint

from torchdiva._utils import modes
from torchdiva.kernels import backend

Result = TypeVar("Result")


def checkpointed(function: Callable[..., Result], like: torch.Tensor) -> Callable[..., Result]:
    """The function, run again during backward so that its intermediate results need not be kept.

    Under `torch.compile` it is left as it is: the compiler makes that choice itself.
    `torch.func` does not allow it. `like` is on the function's device.
    """
    if not torch.is_grad_enabled() or torch.compiler.is_compiling() or modes.is_transforming():
        return function
    name, device = backend.current(), like.device

    def on_the_same_backend(*inputs: Any) -> Result:
        with backend.running(name, device):
            return function(*inputs)

    return partial(checkpoint, on_the_same_backend, use_reentrant=False)
