"""How the CPU loops are compiled."""

import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache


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
    # Perhaps neither the package's folder nor the user's cache is writable.
    with suppress(RuntimeError, OSError):
        loop._cache = _OptionalCache(function)
    return loop


@cache
def _checksum() -> int:
    """Of every file that holds compiled code."""
    sources = (file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py")))
    return zlib.crc32(
        b"".join(text for text in sources if b"numba" in text or b"@compiled" in text)
    )


class _OptionalCache(FunctionCache):
    """The cache of `cache=True`, except that a full disk or a damaged file only costs time."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # numba watches the loop's own file alone, and would keep the helpers of an older release.
        self._cache_file._source_stamp = self._cache_file._source_stamp, _checksum()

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
