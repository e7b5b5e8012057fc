"""Compiled loops on disk, in a way that processes and machines can share.

numba's own cache numbers its files through an index. Two processes that write at once can take the
same number, and one then loads the other's code, which may be for another CPU.
"""

import hashlib
import inspect
import pickle
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize
from numba.core.runtime import rtsys

from torchdiva.kernels.deferring import check_may_compile


class _Unwritable(caching.InTreeCacheLocator):
    """The last resort. numba would do without a cache if it can write to no folder."""

    def ensure_cache_path(self) -> None: ...


class _Locating(caching.CompileResultCacheImpl):
    _locator_classes = [*caching.CompileResultCacheImpl._locator_classes, _Unwritable]  # noqa: RUF012


class DiskCache(caching.FunctionCache):
    """The cache of `cache=True`, except that it also reads from folders that are read-only.

    A full disk or a damaged file only costs time.
    """

    _impl_class = _Locating

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Files(function, Path(self.cache_path), self._impl.filename_base)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress(Exception):  # Loading damaged code can raise anything.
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

    def __init__(self, function: Callable[..., Any], folder: Path, name: str) -> None:
        self._function, self._folder, self._name = function, folder, name

    def load(self, key: tuple[Any, ...]) -> Any:
        for folder in self._readable_folders():
            with suppress(Exception):  # The file may be missing, or damaged in any way.
                version, data = pickle.loads((folder / self._file_name(key)).read_bytes())
                if version == _version():
                    return pickle.loads(data)
        return None

    def save(self, key: tuple[Any, ...], data: Any) -> None:
        unfinished = self._folder / f"{uuid.uuid4().hex}.part"
        try:
            unfinished.write_bytes(pickle.dumps((_version(), serialize.dumps(data))))
            unfinished.replace(self._folder / self._file_name(key))
        finally:
            unfinished.unlink(missing_ok=True)

    def _readable_folders(self) -> Iterator[Path]:
        """The folder that is written, and then those that numba passes over for being read-only."""
        yield self._folder
        source = inspect.getfile(self._function)
        is_moved = bool(vars(numba.config)["CACHE_DIR"])
        moved: list[Any] = [caching.UserProvidedCacheLocator] * is_moved
        for kind in [*moved, caching.InTreeCacheLocator, caching.UserWideCacheLocator]:
            folder = Path(kind(self._function, source).get_cache_path())
            with suppress(OSError):  # Another user's home may not even be looked into.
                if folder.is_dir() and not kind.from_function(self._function, source):
                    yield folder

    def _file_name(self, key: tuple[Any, ...]) -> str:
        return f"{self._name}.{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}.nbc"


@cache
def _version() -> tuple[str, int]:
    """Of numba, and of all loops: one may inline a helper from another file."""
    sources = (file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py")))
    loops = (text for text in sources if b"numba" in text or b"@compiled" in text)
    return numba.__version__, zlib.crc32(b"".join(loops))
