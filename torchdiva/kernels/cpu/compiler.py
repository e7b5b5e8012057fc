"""How the CPU loops are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

from torchdiva.kernels.cpu.disk_cache import DiskCache


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a helper that is too small to be worth a call."""
    return numba.njit(function, forceinline=True, error_model="numpy")


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, without the GIL, and keep the result on disk where that is possible.

    The fast-math flags leave out those that assume finite values: a NaN must stay a NaN.
    """
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"contract", "reassoc", "nsz"},
    }
    loop: Any = numba.njit(function, **options)
    # Perhaps the source has no file, or numba has changed its private classes. Both only cost time.
    with suppress(RuntimeError, OSError, AttributeError):
        loop._cache = DiskCache(function)
    return loop
