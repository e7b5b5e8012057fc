"""One run at a time in an output folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock

from torchdiva.corpus.errors import CorpusError


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The first process holds this for all of its run. The system frees that of a killed run."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(folder / ".torchdiva.lock").acquire(timeout=0)
    except filelock.Timeout as error:
        raise CorpusError(f"another run is writing to {folder}") from error
    with lock:
        yield
