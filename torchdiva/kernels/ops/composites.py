"""Operators that are defined by other operators, and on the CPU read their data only once."""

from collections.abc import Callable
from functools import wraps
from itertools import compress
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import Function

from torchdiva.kernels import backend, modes
from torchdiva.kernels.deferring import loop_or_definition

Definition = TypeVar("Definition", bound=Callable[..., Any])


def composite(definition: Definition) -> Definition:
    """Mark a function whose namesake in `cpu.composites` may run in its place.

    If that has no `name_backward` beside it, the function itself runs under autograd.
    """
    name = definition.__name__

    @wraps(definition)
    def call(*inputs: Any) -> Any:
        may_loop = modes.is_eager(*inputs) and backend.allows_loops(inputs[0])
        loops = backend.loops("composites") if may_loop else None
        if loops and not modes.wants_gradient(*inputs):
            return loop_or_definition(getattr(loops, name), definition, *inputs)
        if loops and hasattr(loops, f"{name}_backward"):
            return _Loop.apply(definition, *inputs)
        return definition(*inputs)

    return cast(Definition, call)


class _Loop(Function):
    """A composite's loop, as autograd sees it. Second derivatives come from the definition."""

    @staticmethod
    def forward(ctx: Any, definition: Callable[..., Any], *inputs: Any) -> Any:
        result = getattr(backend.loops("composites"), definition.__name__)(*inputs)
        outputs = result if isinstance(result, tuple) else (result,)
        ctx.save_for_backward(*(x if torch.is_tensor(x) else None for x in inputs), *outputs)
        ctx.definition = definition
        ctx.options = [None if torch.is_tensor(x) else x for x in inputs]
        return result

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        saved = ctx.saved_tensors
        inputs = [saved[i] if option is None else option for i, option in enumerate(ctx.options)]
        with backend.running("auto", gradients[0].device):
            if torch.is_grad_enabled() or not modes.is_eager(*gradients):
                return None, *gradients_by_definition(ctx.definition, gradients, inputs)
            loop = getattr(backend.loops("composites"), f"{ctx.definition.__name__}_backward")
            found = loop(gradients, saved[len(inputs) :], *inputs)
        return None, *found, *[None] * (len(inputs) - len(found))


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
    leaves = list(compress(inputs, needs))
    found = iter(torch.autograd.grad(outputs, leaves, gradients, create_graph=is_recorded))
    return [next(found) if need else None for need in needs]
