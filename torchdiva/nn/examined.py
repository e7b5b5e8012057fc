"""One examination for all modules of a front end.

`WPE` and `FastDIVA` each examine what they are given. A front end calls both as modules, so that
hooks and subclasses work, and has examined the recording already. It leaves its findings here, for
as long as a module is given the very tensors that they describe, and would examine them on the same
terms.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from torch import Tensor

from torchdiva.functional.preprocessing.observation import Observation

# What an examination depends on besides the recording. WPE asks for nothing.
Terms = tuple[object, ...]


class Examined(NamedTuple):
    """A spectrogram, its valid frames, and what was found of it, if anyone has looked."""

    spec: Tensor
    frames: Tensor | None
    observation: Observation | None = None


class _Thread(threading.local):
    def __init__(self) -> None:
        self.examined: Examined | None = None
        self.terms: Terms = ()


_thread = _Thread()


@contextmanager
def sharing(examined: Examined, terms: Terms = ()) -> Iterator[None]:
    outer = _thread.examined, _thread.terms
    _thread.examined, _thread.terms = examined, terms
    try:
        yield
    finally:
        _thread.examined, _thread.terms = outer


def observation_of(spec: Tensor, frames: Tensor | None, terms: Terms = ()) -> Observation | None:
    shared = _thread.examined
    if shared is None or shared.spec is not spec or shared.frames is not frames:
        return None
    return shared.observation if _thread.terms == terms else None
