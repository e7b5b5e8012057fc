"""Keeping torch from trading precision for speed, which the covariances cannot afford.

TF32 rounds the factors of a matrix product to ten bits. Its switch holds for the whole process, so
it stays off for as long as any thread is inside, and the last one to leave puts it back.
"""

import os
import threading
from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any

import torch

_BACKENDS: tuple[Any, ...] = torch.backends.cuda, torch.backends.mkldnn
_SWITCHES = [backend.matmul for backend in _BACKENDS]


class FullPrecision:
    """A context without autocast or rounded matrix products."""

    _lock = threading.Lock()
    _inside = 0
    _undo: Callable[[], None] | None = None

    def __init__(self, device: torch.device) -> None:
        is_on = torch.is_autocast_enabled(device.type)
        self._autocast: Any = torch.autocast(device.type, enabled=False) if is_on else nullcontext()

    def __enter__(self) -> None:
        self._autocast.__enter__()
        with FullPrecision._lock:
            FullPrecision._inside += 1
            FullPrecision._undo = _switch_off() or FullPrecision._undo

    def __exit__(self, *error: Any) -> None:
        with FullPrecision._lock:
            FullPrecision._inside -= 1
            if not FullPrecision._inside and (undo := FullPrecision._undo):
                FullPrecision._undo = None
                undo()
        self._autocast.__exit__(*error)


def _switch_off() -> Callable[[], None] | None:
    """What undoes it, unless it was off. torch has an older and a newer way to set it."""
    newer, older = [switch.fp32_precision for switch in _SWITCHES], "highest"
    if {"none", "ieee"}.issuperset(newer):
        return None
    with suppress(RuntimeError):  # It has no answer if only the newer way was used.
        older = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("highest")

    def undo() -> None:
        torch.set_float32_matmul_precision(older)
        for switch, value in zip(_SWITCHES, newer, strict=True):
            switch.fp32_precision = value

    return undo


if os.name == "posix":  # The thread that held the lock does not live on in a forked child.
    os.register_at_fork(after_in_child=lambda: setattr(FullPrecision, "_lock", threading.Lock()))
