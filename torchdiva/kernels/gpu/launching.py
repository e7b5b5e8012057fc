"""Declaring kernels, and launching them on tensors."""

import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])

IS_INTERPRETED = bool(triton.knobs.runtime.interpret)
# The interpreter's time goes by the number of programs, and hardly by their size.
WIDENING = 32 if IS_INTERPRETED else 1
WARP = 32
# The least side of a matrix product. With more frames or bins at a time, registers spill.
LEAST_SIDE = 16
# Loads run so many rounds ahead of a product. More would crowd the shared memory.
STAGES = 2
# Each operator by name, with the test of whether it covers its inputs.
OPERATORS: dict[str, tuple[Callable[..., Any], Callable[..., bool]]] = {}
_thread = threading.local()
# The interpreter keeps the number of its program in a global.
_interpreting = threading.Lock()


def operator(covers: Callable[..., bool] = lambda *_: True) -> Callable[[Function], Function]:
    """Offer a function in place of the operator or composite of its name."""

    def register(function: Function) -> Function:
        OPERATORS[function.__name__] = function, covers
        return function

    return register


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, but no size or address is reason to compile again."""
    arguments = function.__annotations__.items()
    free = [name for name, kind in arguments if kind is not tl.constexpr and name != "return"]
    return triton.jit(function, do_not_specialize=free)


class Strided(NamedTuple):
    """A tensor whose strides the kernel is told, so that it need not be made dense."""

    tensor: Tensor


def launch(function: Any, programs: int, *inputs: Any, warps: int = 4, **fixed: Any) -> None:
    """The first input is a tensor that it writes. On `meta` the kernel is at most compiled."""
    device, arguments = inputs[0].device, [_argument(value) for value in inputs]
    if (variants := getattr(_thread, "variants", None)) is not None:
        variants.add((function, device, inputs[0].dtype, *fixed.values()))
    with _on(device):
        options = {"warmup": device.type == "meta", "num_warps": warps, "num_stages": STAGES}
        function.run(*arguments, grid=(programs,), **options, **fixed)


@contextmanager
def noting_variants() -> Iterator[set[Hashable]]:
    """What tells apart the compiled kernels that this thread launches meanwhile."""
    _thread.variants = set()
    try:
        yield _thread.variants
    finally:
        _thread.variants = None


def padded(size: int, least: int = 1) -> int:
    """The side of a tile that holds so many."""
    return max(1 << (size - 1).bit_length(), least)


def tile(size: int, total: int) -> int:
    """How many of a `total` go to a program, for a `size` that suits a GPU."""
    return min(size * WIDENING, padded(total, size))


def count(total: int, size: int) -> int:
    return -(-total // size)


def dense(tensor: Tensor) -> Tensor:
    """In one copy at most, where `resolve_conj` and `contiguous` may take two."""
    if tensor.is_contiguous() and not tensor.is_conj() and not tensor.is_neg():
        return tensor
    return tensor.new_empty(tensor.shape).copy_(tensor)


def needed(gradients: Sequence[Tensor | None], needs: Sequence[bool]) -> tuple[Tensor | None, ...]:
    """What a composite's backward gives: None for the leading inputs that have no need."""
    return tuple(one if need else None for one, need in zip(gradients, needs, strict=False))


def _argument(value: Any) -> Any:
    """Triton has no complex type. See `numbers`."""
    if isinstance(value, Strided):
        return value.tensor
    if not isinstance(value, Tensor):
        return value
    value = dense(value.detach())
    if value.dtype == torch.complex128:
        return torch.view_as_real(value)
    return value.view(torch.int64) if value.is_complex() else value


@contextmanager
def _on(device: torch.device) -> Iterator[None]:
    if device.type == "cuda":
        with torch.cuda.device(device):
            yield
    elif device.type == "cpu":  # NumPy would warn of what is computed where the masks are false.
        with _interpreting, np.errstate(all="ignore"):
            yield
    else:  # Without a GPU, Triton finds no driver to compile with.
        with nullcontext() if torch.cuda.is_available() else suppress(RuntimeError):
            yield
