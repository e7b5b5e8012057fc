"""What torch is doing to the code that runs now."""

import torch
from torch import Tensor

from torchdiva._utils import torch_internals

_ORDINARY = Tensor, torch.nn.Parameter


def is_transforming() -> bool:
    """Within `torch.func` or forward-mode autograd, for which the operators have no rules."""
    return not torch.compiler.is_compiling() and torch_internals.has_function_transform()


def is_eager(*values: object) -> bool:
    """Whether the tensors among these are ordinary ones, and no graph is being made of them."""
    return _are_ordinary(*values) and not torch_internals.has_dispatch_mode()


def may_fuse(first: Tensor, *rest: object) -> bool:
    """Whether a kernel may run unseen by torch. On `meta` there is nothing to miss."""
    return _are_ordinary(first, *rest) and (
        first.is_meta or not torch_internals.has_dispatch_mode()
    )


def is_capturing(tensor: Tensor) -> bool:
    """Whether its operations are going into a CUDA graph, and must not wait for the device."""
    return tensor.is_cuda and torch.cuda.is_current_stream_capturing()


def is_readable(tensor: Tensor) -> bool:
    """Whether its values can be read without waiting for a device, and no graph would miss that."""
    return tensor.is_cpu and is_eager(tensor)


def wants_gradient(*values: object) -> bool:
    return torch.is_grad_enabled() and any(
        isinstance(x, Tensor) and x.requires_grad for x in values
    )


def is_cpu_inference(*tensors: Tensor) -> bool:
    return all(map(is_readable, tensors)) and not wants_gradient(*tensors)


def _are_ordinary(*values: object) -> bool:
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or is_transforming():
        return False
    return all(type(x) in _ORDINARY for x in values if isinstance(x, Tensor))
