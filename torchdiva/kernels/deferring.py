"""Putting off the compiler, for a job that may well be over before it would be."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any


class NotCompiledError(Exception):
    """A loop is not in the cache, and compiling it is put off."""


@dataclass
class Deferral:
    """Plain torch stands in for missing loops until it has `spent` the `allowance`, in seconds."""

    allowance: float
    spent: float = 0.0

    @property
    def holds(self) -> bool:
        return self.spent < self.allowance


_current = Deferral(0)


@contextmanager
def deferring(seconds: float) -> Iterator[Deferral]:
    """For all threads, so only a program should ask for it."""
    global _current
    outer, _current = _current, Deferral(seconds)
    try:
        yield _current
    finally:
        _current = outer


def check_may_compile() -> None:
    if _current.holds:
        raise NotCompiledError


def loop_or_definition(
    loop: Callable[..., Any], definition: Callable[..., Any], *inputs: Any
) -> Any:
    try:
        return loop(*inputs)
    except NotCompiledError:
        started, spent = time.perf_counter(), _current.spent
        result = definition(*inputs)
        # Not added, since a composite's time includes that of its operators, and threads overlap.
        _current.spent = max(_current.spent, spent + time.perf_counter() - started)
        return result
