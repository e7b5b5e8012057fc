"""The private calls of torch that have no public counterpart, and what happens without each.

Nothing else in the package uses one. Where a release of torch drops one, its fallback gives the
same results, more slowly.
"""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

_EAGER_KEYS = ("Conjugate", "Negative", "AutogradFunctionality", "AutogradOther", "ADInplaceOrView")


def has_function_transform() -> bool:
    """Whether `torch.func` or forward-mode autograd is at work, which plain torch must serve."""
    try:
        return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
    except AttributeError:
        return True


def has_dispatch_mode() -> bool:
    """Whether a tracer watches the operations, which a loop must then reach as an operator."""
    try:
        return torch._C._len_torch_dispatch_stack() > 0
    except AttributeError:
        return True


def assert_in_graph(condition: Tensor, message: str) -> None:
    """Have a compiled program check a condition. Without the call, nothing is checked."""
    if hasattr(torch, "_assert_async"):
        torch._assert_async(condition, message)


# Without it, the compiler traces through a layer rather than seeing one operator.
CAN_RESTORE_EAGER_MODE = hasattr(torch._C, "_SetExcludeDispatchKeyGuard")


@contextlib.contextmanager
def eager_mode() -> Iterator[None]:
    """Inside an operator, torch switches off autograd, and at times lazy conjugation."""
    with contextlib.ExitStack() as stack:
        for name in _EAGER_KEYS if CAN_RESTORE_EAGER_MODE else ():
            key = getattr(torch.DispatchKey, name)
            stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(key, False))
        yield


def has_hooks(module: nn.Module) -> bool:
    """Whether anything runs before or after its forward or backward. In doubt, something does."""
    kinds = "forward_hooks", "forward_pre_hooks", "backward_hooks", "backward_pre_hooks"
    owners = (module, "_"), (nn.modules.module, "_global_")
    return any(getattr(owner, prefix + kind, True) for owner, prefix in owners for kind in kinds)


def twin(module: nn.Module) -> nn.Module:
    """A shallow copy of it and its parts, whose weights are other tensors in the same memory."""
    aliases = {id(x): nn.Parameter(x.detach(), x.requires_grad) for x in module.parameters()}

    def copy_of(part: Any) -> Any:
        other = copy.copy(part)
        other._parameters = {name: aliases.get(id(x)) for name, x in part._parameters.items()}
        other._modules = {name: copy_of(child) for name, child in part._modules.items()}
        return other

    return copy_of(module)
