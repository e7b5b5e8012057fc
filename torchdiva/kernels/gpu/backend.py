"""The Triton backend, as the dispatcher sees it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdiva.kernels.gpu import (  # noqa: F401 (They register their operators.)
    averaging,
    bands,
    correlations,
    covariances,
    delays,
    emphasis,
    factoring,
    forms,
    levels,
    network,
    products,
    projections,
    residuals,
)
from torchdiva.kernels.gpu.checking import run as run
from torchdiva.kernels.gpu.launching import IS_INTERPRETED, OPERATORS

_SINGLE = torch.float32, torch.complex64
# WPE's gradient needs these sums in double precision, whatever its input.
_ALSO_IN_DOUBLE = {"delayed_correlate"}


def devices() -> tuple[str, ...]:
    return ("cuda", "meta", "cpu") if IS_INTERPRETED else ("cuda", "meta")


def find(name: str, *inputs: Any) -> Callable[..., Any] | None:
    if name not in OPERATORS:
        return None
    function, covers = OPERATORS[name]
    for tensor in (value for value in inputs if isinstance(value, Tensor)):
        is_number = tensor.is_floating_point() or tensor.is_complex()
        is_precise = is_number and tensor.dtype not in _SINGLE and name not in _ALSO_IN_DOUBLE
        if is_precise or not tensor.numel():
            return None
    return function if covers(*inputs) else None
