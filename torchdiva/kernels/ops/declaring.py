"""How a definition in `reference` becomes an operator with a derivative."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function

from torchdiva._utils import modes, precision
from torchdiva.kernels import backend
from torchdiva.kernels.reference import algebra, convolving, passes

Gradients = tuple[Tensor | None, ...]

# Each by the name of its definition.
OPERATORS: dict[str, Callable[..., Any]] = {}
# Exported programs hold an operator's name in `torch.ops.torchdiva`, so that one never changes.
EXPORTED_AS = {
    "crossfade": "glide",
    "mahalanobis": "distances",
    "normalized_average": "balance",
    "normalized_average_backward": "balance_backward",
    "phase_agreement": "survey",
    "phase_stability": "persistence",
}


def declare(
    name: str,
    arguments: str,
    empty_result: Callable[..., Any],
    backward: Callable[..., Gradients] | None = None,
    *,
    results: str = "Tensor",
    added: str = "",
    reads_first: Callable[..., bool] = lambda *_: True,
) -> Callable[..., Any]:
    """The operator that has this name in `reference`, and in any backend that has a kernel for it.

    Args:
        arguments: Its schema. To torch it has one more, `fused`, which allows a kernel.
        added: Arguments with defaults, which follow that one so that released programs still fit.
        empty_result: From the inputs to a tensor like the result.
        backward: `backward(needs, gradient, *inputs)` gives the gradients of the leading inputs.
            Without it torch differentiates the definition, which serves second derivatives.
        reads_first: Unless this holds of the inputs, only the first one's shape is kept.
    """

    count = arguments.count(",") + 1

    def forward(*inputs: Any) -> Any:
        return run(name, *inputs[:count], *inputs[count + 1 :], fused=inputs[count])

    def fake(*inputs: Any) -> Any:
        return empty_result(*inputs[:count], *inputs[count + 1 :])

    def save(ctx: Any, inputs: tuple[Any, ...], output: Tensor | None = None) -> None:
        first, *rest, fused = inputs
        first = first if reads_first(first, *rest) else first.new_empty(()).expand(first.shape)
        ctx.save_for_backward(first, *(value for value in rest if isinstance(value, Tensor)))
        ctx.options = [value for value in rest if not isinstance(value, Tensor)]
        ctx.backend = backend.current() if fused else "plain"

    def save_and_forward(ctx: Any, *inputs: Any) -> Any:
        save(ctx, inputs)
        return forward(*inputs)

    def differentiate(ctx: Any, gradient: Tensor) -> Gradients:
        assert backward is not None
        needs = ctx.needs_input_grad
        with backend.running(ctx.backend, gradient.device):
            gradients = backward(needs, gradient, *ctx.saved_tensors, *ctx.options)
        return gradients + (None,) * (len(needs) - len(gradients))

    exported = EXPORTED_AS.get(name, name)
    qualified = f"torchdiva::{exported}"
    torch.library.define(
        qualified, f"({arguments}, bool fused{added and ', '}{added}) -> {results}"
    )
    torch.library.impl(qualified, "default", forward)
    torch.library.register_fake(qualified, fake)
    if backward is not None:
        torch.library.register_autograd(qualified, differentiate, setup_context=save)
    registered, defined = getattr(torch.ops.torchdiva, exported).default, definition(name)
    methods = {"forward": staticmethod(save_and_forward), "backward": staticmethod(differentiate)}
    function: Any = type(name, (Function,), methods)

    def call(*inputs: Any) -> Any:
        wants_gradient = modes.wants_gradient(*inputs)
        if modes.is_transforming() or (wants_gradient and backward is None):
            return defined(*inputs)
        inputs = (*inputs[:count], backend.current() != "plain", *inputs[count:])
        if not modes.is_eager(*inputs):
            return registered(*inputs)
        # On a small input, the way through torch's dispatcher takes longer than the operator.
        return (function.apply if wants_gradient else forward)(*inputs)

    OPERATORS[name] = call
    return call


def definition(name: str) -> Callable[..., Any]:
    return getattr(next(m for m in (passes, algebra, convolving) if hasattr(m, name)), name)


def run(name: str, *inputs: Any, fused: bool) -> Any:
    """A kernel if that is allowed and there is one, and otherwise the definition."""
    defined = partial(_run_definition, name)
    kernel = backend.pick(name, defined, *inputs) if fused else None
    return (kernel or defined)(*inputs)


def _run_definition(name: str, *inputs: Any) -> Any:
    with precision.full(inputs[0].device):  # A compiled graph runs outside `backend.running`.
        result = definition(name)(*inputs)
    return _dense(result) if isinstance(result, Tensor) else tuple(map(_dense, result))


def if_wanted(like: Tensor, is_wanted: bool) -> Tensor:
    """An `empty_result` for a gradient, which has no entries if it is not wanted."""
    return like.new_empty(like.shape if is_wanted else 0)


def never(*_: Any) -> bool:
    return False


def _dense(tensor: Tensor) -> Tensor:
    return tensor.resolve_conj().contiguous()
