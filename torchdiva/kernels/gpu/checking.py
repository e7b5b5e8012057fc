"""Comparing the first use of each kernel with its definition, which takes over if they differ."""

import warnings
from collections import Counter
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from torchdiva._utils import modes
from torchdiva.kernels import agreement, backend
from torchdiva.kernels.gpu.launching import noting_variants

# The interpreter is there to show what a kernel does, so nothing stands in for it.
CHECKED_DEVICES = {"cuda"}
# What was wrong with each operator that has been given up.
FAILED: dict[str, str] = {}
# Silence, as in a warm-up, proves nothing. But some operands are always zero in clean audio.
SILENT_USES = 32
_passed: set[Hashable] = set()
_uses = Counter[Hashable]()


def run(kernel: Callable[..., Any], definition: Callable[..., Any], *inputs: Any) -> Any:
    first = agreement.tensors(inputs)[0]
    if first.device.type not in CHECKED_DEVICES:
        return kernel(*inputs)
    if kernel.__name__ in FAILED:
        return definition(*inputs)
    try:
        with noting_variants() as variants:
            result = kernel(*inputs)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Triton raises many kinds, as for want of a C compiler.
        result = definition(*inputs)  # If this raises too, the inputs were at fault.
        _give_up(kernel, f"failed with {error!r}")
        return result
    if variants <= _passed or modes.is_capturing(first):
        return result

    with backend.running("plain", first.device), agreement.waiting_allowed(first.device):
        expected = definition(*inputs)
        if not _agrees(result, expected, lambda: definition(*map(_in_double, inputs))):
            _give_up(kernel, "gave another result than plain torch")
            return expected
        _uses.update(variants)
        _passed.update(one for one in variants if _uses[one] >= SILENT_USES or first.any())
    return result


def _agrees(found: Any, expected: Any, precisely: Callable[[], Any]) -> bool:
    """An ill-conditioned problem allows for ten times the definition's own rounding error."""
    difference = agreement.difference(found, expected)
    if difference <= agreement.TOLERANCE:
        return True
    return difference <= 10 * agreement.difference(precisely(), expected)


def _in_double(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(map(_in_double, value))
    if not isinstance(value, Tensor) or not (value.is_floating_point() or value.is_complex()):
        return value
    precise = value.detach().to(torch.promote_types(value.dtype, torch.float64))
    return precise.requires_grad_(value.requires_grad)


def _give_up(kernel: Callable[..., Any], reason: str) -> None:
    is_first, FAILED[kernel.__name__] = not FAILED, reason
    if is_first:
        warnings.warn(
            f"torchdiva's Triton kernel for {kernel.__name__} {reason}. Plain torch takes its "
            "place, and that of any other that fails, which is slower.",
            RuntimeWarning,
            stacklevel=1,
        )
