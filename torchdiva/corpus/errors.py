"""The error that stops a run."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from torchdiva.io.audio.base import AudioError


class CorpusError(Exception):
    """A run that cannot start or go on. The message is one line that names the cause.

    A recording that fails does not raise this: it gets a report with the status "failed".
    """


def first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__


def describe_os_error(error: OSError) -> str:
    cause = error.strerror or first_line(error)
    return f"{error.filename}: {cause}" if error.filename else cause


@contextmanager
def explaining_errors() -> Iterator[None]:
    try:
        yield
    except (MemoryError, OSError, RuntimeError, ValueError) as error:
        is_memory = isinstance(error, MemoryError | torch.OutOfMemoryError)
        if is_memory or "can't allocate memory" in str(error):
            raise AudioError("out of memory; choose a shorter --window") from error
        raise AudioError(first_line(error)) from error
