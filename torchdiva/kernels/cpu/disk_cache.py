"""Compiled loops on disk, in a way that processes and machines can share.

numba's own cache numbers its files through an index. Two processes that write at once can take the
same number, and one then loads the other's code, which may be for another CPU.
"""

import hashlib
import pickle
import uuid
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from torchdiva.kernels.deferring import check_may_compile


class DiskCache(FunctionCache):
    """The cache of `cache=True`, except that a full disk or a damaged file only costs time."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Files(Path(self.cache_path), self._impl.filename_base)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):  # Unpickling a damaged file can raise anything.
            # numba would first import all that it can compile, which takes half a second.
            rtsys.initialize(target_context)
            if (found := self._load_overload(sig, target_context)) is not None:
                return found
        check_may_compile()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(sig, data)


class _Files:
    """One file for each of numba's keys, which hold the signature, the CPU and its features."""

    def __init__(self, folder: Path, name: str) -> None:
        self._folder, self._name = folder, name

    def load(self, key: tuple[Any, ...]) -> Any:
        version, data = pickle.loads(self._path(key).read_bytes())
        return pickle.loads(data) if version == _version() else None

    def save(self, key: tuple[Any, ...], data: Any) -> None:
        unfinished = self._folder / f"{uuid.uuid4().hex}.part"
        try:
            unfinished.write_bytes(pickle.dumps((_version(), serialize.dumps(data))))
            unfinished.replace(self._path(key))
        finally:
            unfinished.unlink(missing_ok=True)

    def _path(self, key: tuple[Any, ...]) -> Path:
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return self._folder / f"{self._name}.{digest}.nbc"


@cache
def _version() -> tuple[str, int]:
    """Of numba, and of all loops: one may inline a helper from another file."""
    sources = (file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py")))
    loops = (text for text in sources if b"numba" in text or b"@compiled" in text)
    return numba.__version__, zlib.crc32(b"".join(loops))
