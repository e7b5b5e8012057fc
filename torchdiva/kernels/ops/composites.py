"""Steps that are defined by other operators, and that a device may take in one pass."""

from collections.abc import Callable
from functools import partial, wraps
from itertools import compress
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import Function

from torchdiva._utils import modes
from torchdiva.kernels import backend

Definition = TypeVar("Definition", bound=Callable[..., Any])
Tensors = tuple[Tensor, ...]


def composite(definition: Definition) -> Definition:
    """Mark a function whose namesake in a backend may run in its place.

    Under autograd that takes a `name_backward(needs, gradients, outputs, *inputs)` beside it, which
    gives the gradients of the leading inputs. A lone output is not kept for it, so that the caller
    may change that in place.
    """
    name = definition.__name__
    derivative = partial(_differentiate, definition)

    @wraps(definition)
    def call(*inputs: Any) -> Any:
        kernel = backend.pick(name, definition, *inputs) if modes.may_fuse(*inputs) else None
        if kernel and not modes.wants_gradient(*inputs):
            return kernel(*inputs)
        if kernel and (backward := backend.pick(f"{name}_backward", derivative, *inputs)):
            return _Fused.apply((kernel, backward, derivative), *inputs)
        return definition(*inputs)

    return cast(Definition, call)


class _Fused(Function):
    """A composite's kernels, as autograd sees them. Second derivatives come from the definition."""

    @staticmethod
    def forward(ctx: Any, functions: tuple[Callable[..., Any], ...], *inputs: Any) -> Any:
        kernel, ctx.kernel, ctx.derivative = functions
        result = kernel(*inputs)
        outputs = result if isinstance(result, tuple) else ()
        ctx.save_for_backward(*(x if torch.is_tensor(x) else None for x in inputs), *outputs)
        ctx.options = [None if torch.is_tensor(x) else x for x in inputs]
        ctx.backend = backend.current()
        return result

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        saved, needs = ctx.saved_tensors, ctx.needs_input_grad[1:]
        inputs = [saved[i] if option is None else option for i, option in enumerate(ctx.options)]
        may_fuse = modes.may_fuse(*gradients) and not torch.is_grad_enabled()
        with backend.running(ctx.backend, gradients[0].device):
            differentiate = ctx.kernel if may_fuse else ctx.derivative
            found = differentiate(needs, gradients, saved[len(inputs) :], *inputs)
        return None, *found, *[None] * (len(inputs) - len(found))


def _differentiate(
    definition: Callable[..., Any], _: Any, gradients: Tensors, __: Tensors, *inputs: Any
) -> list[Tensor | None]:
    return gradients_by_definition(definition, gradients, list(inputs))


def gradients_by_definition(
    definition: Callable[..., Any], gradients: tuple[Tensor, ...], inputs: list[Any]
) -> list[Tensor | None]:
    """Torch's own gradients of the function, which can be differentiated again."""
    is_recorded = torch.is_grad_enabled()
    needs = [getattr(x, "requires_grad", False) for x in inputs]
    with torch.enable_grad():
        # Views, since one input may depend on another, and that path is not this operator's.
        inputs = [x.view_as(x) if need else x for x, need in zip(inputs, needs, strict=True)]
        outputs = definition(*inputs)
    pairs = zip(outputs if isinstance(outputs, tuple) else (outputs,), gradients, strict=True)
    outputs, gradients = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
    leaves = list(compress(inputs, needs))
    found = iter(torch.autograd.grad(outputs, leaves, gradients, create_graph=is_recorded))
    return [next(found) if need else None for need in needs]
