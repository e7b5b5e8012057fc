"""The private calls of torch that have no public counterpart, and what happens without each.

Nothing else in the package uses one. Where a release of torch drops one, its fallback gives the
same results, more slowly.
"""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor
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


def assert_without_waiting(condition: Tensor, message: str) -> None:
    """Have the device check a condition in its own time. Without the call, nothing is checked."""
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
