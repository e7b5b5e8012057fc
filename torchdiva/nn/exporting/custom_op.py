"""A module as a single custom operator, for `torch.compile` and `torch.export`.

Tracing unrolled iterations with symbolic sizes takes minutes and gains nothing, since the compiler
does not fuse complex operations. So a module that is fully described by its settings shows the
compiler one operator, whose backward repeats the forward.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchdiva._utils.torch_internals import CAN_RESTORE_EAGER_MODE, eager_mode, has_hooks


def is_wanted() -> bool:
    return torch.compiler.is_compiling() and CAN_RESTORE_EAGER_MODE


def may_skip(module: nn.Module, kind: Any) -> bool:
    """Whether an operator may stand in for it: a call would run the `forward` of `kind`, alone."""
    is_same = type(module).forward is kind.forward and "forward" not in module.__dict__
    return is_same and not has_hooks(module)


def declare(
    name: str,
    hints: Sequence[str],
    settings: Sequence[str],
    rebuild: Callable[..., Callable[..., Tensor]],
    empty_output: Callable[..., Tensor],
) -> Callable[..., Tensor]:
    """The operator `name(spec, lengths, *hints, *settings)`.

    Args:
        hints: The names of optional tensors.
        settings: The schema of each further argument. Exported programs hold these, so add to them
            only at the end and with a default.
        rebuild: From the settings to a function of the tensors.
        empty_output: From `spec` and the settings to a tensor like the output.
    """
    count = len(hints)
    optional = [f"Tensor? {hint}" for hint in hints]
    arguments = ", ".join(["Tensor spec", "Tensor lengths", *optional, *settings])

    def forward(spec: Tensor, lengths: Tensor, *rest: Any) -> Tensor:
        with eager_mode(), torch.no_grad():
            return rebuild(*rest[count:])(spec, lengths, *rest[:count]).contiguous()

    def backward(gradient: Tensor, spec: Tensor, lengths: Tensor, *rest: Any) -> list[Tensor]:
        """The gradients for `spec`, and for the hints that are given."""
        with eager_mode(), torch.enable_grad():
            inputs = [x if x is None else _as_leaf(x) for x in (spec, *rest[:count])]
            output = rebuild(*rest[count:])(inputs[0], lengths, *inputs[1:])
            leaves = [x for x in inputs if x is not None]
            gradients = torch.autograd.grad(output, leaves, gradient, materialize_grads=True)
            return [x.resolve_conj().contiguous() for x in gradients]

    def empty_gradients(_: Tensor, spec: Tensor, __: Tensor, *rest: Any) -> list[Tensor]:
        return [_as_leaf(x).new_empty(x.shape) for x in (spec, *rest[:count]) if x is not None]

    def remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[: 2 + count])
        ctx.settings = inputs[2 + count :]

    def differentiate(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
        spec, _, *given = inputs = ctx.saved_tensors
        repeat = getattr(torch.ops.torchdiva, f"{name}_backward")
        found = iter(repeat(gradient, *inputs, *ctx.settings))
        for_spec, *for_hints = (x if x is None else next(found) for x in (spec, *given))
        return for_spec, None, *for_hints, *[None] * len(ctx.settings)

    qualified = f"torchdiva::{name}"
    torch.library.define(qualified, f"({arguments}) -> Tensor")
    torch.library.impl(qualified, "default", forward)
    torch.library.register_fake(qualified, lambda spec, _, *rest: empty_output(spec, *rest[count:]))
    torch.library.register_autograd(qualified, differentiate, setup_context=remember)
    torch.library.define(f"{qualified}_backward", f"(Tensor gradient, {arguments}) -> Tensor[]")
    torch.library.impl(f"{qualified}_backward", "default", backward)
    torch.library.register_fake(f"{qualified}_backward", empty_gradients)
    return getattr(torch.ops.torchdiva, name).default


def _as_leaf(tensor: Tensor) -> Tensor:
    is_number = tensor.is_floating_point() or tensor.is_complex()
    return (tensor if is_number else tensor.float()).detach().requires_grad_()
