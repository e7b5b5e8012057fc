"""What torch is doing to the code that runs now, where that rules out a shortcut."""

import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_transforming() -> bool:
    """Within `torch.func` or forward-mode autograd, for which the operators have no rules."""
    if torch.compiler.is_compiling():
        return False
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_eager_on_cpu(tensor: Tensor) -> bool:
    """Whether its values can be read at no cost, and no graph or transform would miss that."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or is_transforming():
        return False
    return type(tensor) is Tensor and tensor.is_cpu
