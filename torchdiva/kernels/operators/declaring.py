"""How a kernel becomes a `torch.library` operator."""

import importlib
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

from torchdiva import precision
from torchdiva.kernels import modes, plain

Gradients = tuple[Tensor | None, ...]


def declare(
    name: str,
    arguments: str,
    empty_result: Callable[..., Any],
    backward: Callable[..., Gradients] | None = None,
    results: str = "Tensor",
    reads_first: Callable[..., bool] = lambda *_: True,
) -> Callable[..., Any]:
    """`backward(needs, gradient, *inputs)` covers the leading inputs.

    Unless it `reads_first(*inputs)`, only the shape of the first input is kept for it. An operator
    with no `backward` leaves its derivative to plain torch, which serves second derivatives.
    """

    def run(*inputs: Any) -> Any:
        if inputs[-1] and inputs[0].is_cpu:
            return getattr(load("fused"), name)(*inputs[:-1])
        return run_plain(name, *inputs[:-1])

    def remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor | None = None) -> None:
        if not reads_first(*inputs):
            inputs = inputs[0].new_empty(()).expand(inputs[0].shape), *inputs[1:]
        ctx.save_for_backward(*(value for value in inputs if isinstance(value, Tensor)))
        ctx.options = [value for value in inputs if not isinstance(value, Tensor)]

    def record(ctx: Any, *inputs: Any) -> Any:
        remember(ctx, inputs)
        return run(*inputs)

    def differentiate(ctx: Any, gradient: Tensor) -> Gradients:
        assert backward is not None
        needs = ctx.needs_input_grad
        with precision.full(gradient.device):
            gradients = backward(needs, gradient, *ctx.saved_tensors, *ctx.options)
        return gradients + (None,) * (len(needs) - len(gradients))

    qualified = f"torchdiva::{name}"
    torch.library.define(qualified, f"({arguments}, bool fused) -> {results}")
    torch.library.impl(qualified, "default", run)
    torch.library.register_fake(qualified, empty_result)
    if backward is not None:
        torch.library.register_autograd(qualified, differentiate, setup_context=remember)
    operator = getattr(torch.ops.torchdiva, name).default
    methods = {"forward": staticmethod(record), "backward": staticmethod(differentiate)}
    function: Any = type(name, (Function,), methods)
    recorded = operator if backward is None else function.apply

    def call(*inputs: Any) -> Any:
        """On a small input, the way through the dispatcher takes longer than the loop."""
        if modes.is_cpu_inference(*inputs):
            return run(*inputs)
        if backward is None and _wants_gradient(inputs):
            return getattr(plain, name)(*inputs[:-1])
        return recorded(*inputs) if modes.is_eager_on_cpu(*inputs) else operator(*inputs)

    return call


def run_plain(name: str, *inputs: Any) -> Any:
    with precision.full(inputs[0].device):
        result = getattr(plain, name)(*inputs)
    return _dense(result) if isinstance(result, Tensor) else tuple(map(_dense, result))


def never(*_: Any) -> bool:
    return False


@cache
def load(name: str) -> ModuleType:
    """A module with loops. It is not imported before it is needed, since numba is slow to load."""
    return importlib.import_module(f"torchdiva.kernels.{name}")


def _wants_gradient(inputs: tuple[Any, ...]) -> bool:
    return torch.is_grad_enabled() and any(getattr(x, "requires_grad", False) for x in inputs)


def _dense(tensor: Tensor) -> Tensor:
    return tensor.resolve_conj().contiguous()
