"""The fused backend, as the dispatcher sees it."""

from collections.abc import Callable
from typing import Any

import numba

from torchdiva.kernels.deferring import loop_or_definition

if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise ImportError("The loops cannot run uncompiled.")

from torchdiva.kernels.cpu import composites, operators, spectra

run = loop_or_definition
_KERNELS = {
    name: function
    for module in (operators, composites, spectra)
    for name, function in vars(module).items()
    if getattr(function, "__module__", None) == module.__name__
}


def devices() -> tuple[str, ...]:
    return ("cpu",)


def find(name: str, *_: Any) -> Callable[..., Any] | None:
    """A loop covers every shape and precision."""
    return _KERNELS.get(name)
