"""How the CPU loops are compiled."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache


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
    # Perhaps neither the package's folder nor the user's cache is writable.
    with suppress(RuntimeError, OSError):
        loop._cache = _OptionalCache(function)
    return loop


class _OptionalCache(FunctionCache):
    """The cache of `cache=True`, except that a full disk or a damaged file only costs time."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling a damaged file can raise anything.
            self._forget()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            # numba writes the index first, which may now name the code of an older release.
            self._forget()

    def _forget(self) -> None:
        with suppress(OSError):
            Path(self._cache_file._index_path).unlink()
