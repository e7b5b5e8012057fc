"""Steps that one loop takes over on the fused backend, so that the data is read only once.

A step is `function(kernels, *inputs)`, and that function defines it. It runs wherever the loop
cannot, as on other devices or within a graph, and gives any derivative that has no loop of its own.
The loop is its namesake in `kernels.fused_steps`. A `name_backward` there takes the gradients of
the outputs, the outputs and the inputs, and gives those of the leading inputs.
"""

from collections.abc import Callable
from functools import partial, wraps
from itertools import compress
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import Function

from torchdiva import precision
from torchdiva.functional.kernels import Kernels
from torchdiva.kernels import modes
from torchdiva.kernels.operators.declaring import load

Step = TypeVar("Step", bound=Callable[..., Any])


def shortcut(step: Step) -> Step:
    """Run the step's loop where it can: also under autograd, so training sees the same bits."""

    @wraps(step)
    def call(kernels: Kernels, *inputs: Any) -> Any:
        if can_loop(kernels, *inputs):
            return loop(step.__name__, kernels, *inputs)
        if kernels.fused and modes.is_eager_on_cpu(*inputs):
            return _Recorded.apply(step, kernels, *inputs)
        return step(kernels, *inputs)

    return cast(Step, call)


def can_loop(kernels: Kernels, *inputs: Any) -> bool:
    """Whether a loop may run although autograd would not see it."""
    return kernels.fused and modes.is_cpu_inference(*inputs)


def loop(name: str, kernels: Kernels, *inputs: Any) -> Any:
    return getattr(load("fused_steps"), name)(*inputs, kernels.blocks.edges)


class _Recorded(Function):
    """A step's loop, as autograd sees it."""

    @staticmethod
    def forward(ctx: Any, step: Callable[..., Any], kernels: Kernels, *inputs: Any) -> Any:
        result, name = loop(step.__name__, kernels, *inputs), f"{step.__name__}_backward"
        ctx.step, ctx.kernels = step, kernels
        ctx.loop = name if hasattr(load("fused_steps"), name) else None
        outputs = result if isinstance(result, tuple) else (result,)
        tensors = (x if torch.is_tensor(x) else None for x in inputs)
        ctx.save_for_backward(*tensors, *(outputs if ctx.loop else ()))
        ctx.options = [None if torch.is_tensor(x) else x for x in inputs]
        return result

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        saved, kernels = ctx.saved_tensors, ctx.kernels
        inputs = [saved[i] if option is None else option for i, option in enumerate(ctx.options)]
        if ctx.loop and can_loop(kernels, *gradients, *inputs):
            found = loop(ctx.loop, kernels, gradients, saved[len(inputs) :], *inputs)
            return None, None, *found, *[None] * (len(inputs) - len(found))
        with precision.full(gradients[0].device):
            return None, None, *_by_definition(partial(ctx.step, kernels), gradients, inputs)


def _by_definition(
    step: Callable[..., Any], gradients: tuple[Tensor, ...], inputs: list[Any]
) -> list[Tensor | None]:
    is_recorded = torch.is_grad_enabled()
    needs = [getattr(x, "requires_grad", False) for x in inputs]
    with torch.enable_grad():
        # Views, since one input may depend on another, and that path is not this step's.
        inputs = [x.view_as(x) if need else x for x, need in zip(inputs, needs, strict=True)]
        outputs = step(*inputs)
    leaves = list(compress(inputs, needs))
    found = iter(torch.autograd.grad(outputs, leaves, gradients, create_graph=is_recorded))
    return [next(found) if need else None for need in needs]
