"""Steps that one loop takes over on the fused backend, so that the data is read only once.

A step is defined by its function, which runs wherever the loop cannot: on other devices, within a
graph, and for second derivatives. The loop is its namesake in `kernels.fused_steps`.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import Function

from torchdiva import precision
from torchdiva.functional.kernels import Kernels
from torchdiva.kernels import modes
from torchdiva.kernels.operators.declaring import load

Step = TypeVar("Step", bound=Callable[..., Any])


def shortcut(*, with_gradient: bool = False) -> Callable[[Step], Step]:
    """For `step(kernels, *inputs)`. Unless it comes `with_gradient`, the loop is for inference."""

    def decorate(step: Step) -> Step:
        @wraps(step)
        def call(kernels: Kernels, *inputs: Any) -> Any:
            if kernels.fused and modes.is_cpu_inference(*inputs):
                return _loop(step.__name__, kernels, *inputs)
            if kernels.fused and with_gradient and modes.is_eager_on_cpu(*inputs):
                return _Recorded.apply(step, kernels, *inputs)
            return step(kernels, *inputs)

        return cast(Step, call)

    return decorate


def _loop(name: str, kernels: Kernels, *inputs: Any) -> Any:
    return getattr(load("fused_steps"), name)(*inputs, kernels.blocks.edges)


class _Recorded(Function):
    @staticmethod
    def forward(ctx: Any, step: Callable[..., Tensor], kernels: Kernels, *inputs: Tensor) -> Any:
        ctx.save_for_backward(*inputs)
        ctx.step, ctx.kernels = step, kernels
        return _loop(step.__name__, kernels, *inputs)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        inputs, step, kernels = ctx.saved_tensors, ctx.step, ctx.kernels
        if modes.is_cpu_inference(gradient, *inputs):
            return None, None, *_loop(f"{step.__name__}_backward", kernels, gradient, *inputs)
        with precision.full(gradient.device):
            return None, None, *_by_definition(partial(step, kernels), gradient, inputs)


def _by_definition(
    step: Callable[..., Tensor], gradient: Tensor, tensors: list[Tensor]
) -> tuple[Tensor, ...]:
    is_recorded = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views, since one input may depend on another, and that path is not this step's.
        inputs = [x.view_as(x) if x.requires_grad else x.detach().requires_grad_() for x in tensors]
        return torch.autograd.grad(step(*inputs), inputs, gradient, create_graph=is_recorded)
