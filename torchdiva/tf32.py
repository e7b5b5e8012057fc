"""Keeping torch from rounding matrix products to ten bits, which the covariances cannot afford.

The switch for TF32 holds for the whole process. So it stays off for as long as any thread needs
that, and the last one to leave puts it back.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch

_backends: Any = torch.backends
_MATMULS = _backends.cuda.matmul, _backends.mkldnn.matmul


class _Users:
    lock = threading.Lock()
    count = 0
    restore: Callable[[], None] | None = None


@contextmanager
def without_tf32() -> Iterator[None]:
    with _Users.lock:
        _Users.count += 1
        _Users.restore = _switch_off() or _Users.restore
    try:
        yield
    finally:
        with _Users.lock:
            _Users.count -= 1
            if not _Users.count and (restore := _Users.restore):
                _Users.restore = None
                restore()


def _switch_off() -> Callable[[], None] | None:
    """What undoes it, unless it was off. torch has an older and a newer way to set it."""
    if {"none", "ieee"}.issuperset(switch.fp32_precision for switch in _MATMULS):
        return None
    newer, older = _own_settings(), "highest"
    with suppress(RuntimeError):  # It has no answer if only the newer way was used.
        older = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        torch.set_float32_matmul_precision(older)
        for switch, value in zip(_MATMULS, newer, strict=True):
            switch.fp32_precision = value

    return restore


def _own_settings() -> list[str]:
    """Those of the matrix products themselves, where "none" means that they follow a wider one.

    torch reports the inherited value instead, and putting that back would stop them following.
    """
    with _backends.flags(fp32_precision="none"):
        wider = _backends.cudnn.fp32_precision, _backends.mkldnn.fp32_precision
        found = [switch.fp32_precision for switch in _MATMULS]
    return ["none" if own == other else own for own, other in zip(found, wider, strict=True)]


if os.name == "posix":  # The thread that held the lock does not live on in a forked child.
    os.register_at_fork(after_in_child=lambda: setattr(_Users, "lock", threading.Lock()))
