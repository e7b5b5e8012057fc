"""What torch is doing to the code that runs now, where that rules out a shortcut."""

import torch
from torch import Tensor
from torch.autograd import forward_ad

_ORDINARY = Tensor, torch.nn.Parameter


def is_transforming() -> bool:
    """Within `torch.func` or forward-mode autograd, for which the operators have no rules."""
    if torch.compiler.is_compiling():
        return False
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_eager_on_cpu(*values: object) -> bool:
    """Whether the tensors among these can be read at no cost, and no graph would miss that."""
    return _is_eager() and all(type(x) is Tensor and x.is_cpu for x in values if torch.is_tensor(x))


def is_cpu_inference(*values: object) -> bool:
    """Whether nothing that is done to the tensors among these needs to go through torch."""
    records = torch.is_grad_enabled()
    for x in values:
        if isinstance(x, Tensor) and (
            type(x) not in _ORDINARY or not x.is_cpu or (records and x.requires_grad)
        ):
            return False
    return _is_eager()


def _is_eager() -> bool:
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or is_transforming():
        return False
    return not torch._C._len_torch_dispatch_stack()
