"""Trading time for the memory that autograd keeps."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import torch
from torch.utils.checkpoint import checkpoint

from torchdiva.kernels.modes import is_transforming

Result = TypeVar("Result")


def recomputed(function: Callable[..., Result]) -> Callable[..., Result]:
    """The function, run again during backward so that its intermediate results need not be kept.

    Under `torch.compile` it is left as it is: the compiler makes that choice itself.
    `torch.func` does not allow it.
    """
    if not torch.is_grad_enabled() or torch.compiler.is_compiling() or is_transforming():
        return function
    return partial(checkpoint, function, use_reentrant=False)
