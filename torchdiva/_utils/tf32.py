"""Keeping torch from rounding factors to ten bits, which covariances and gradients cannot afford.

A switch for TF32 holds for the whole process. So it stays off for as long as any thread needs that,
and the last one to leave puts it back.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch

_backends: Any = torch.backends
_MATMULS = _backends.cuda.matmul, _backends.mkldnn.matmul
Restore = Callable[[], None]


class _Switch:
    """`switch_off` gives what undoes it, unless TF32 was off."""

    def __init__(self, switch_off: Callable[[], Restore | None]) -> None:
        self._switch_off, self._lock, self._users = switch_off, threading.Lock(), 0
        self._restore: Restore | None = None
        if os.name == "posix":  # The thread that held the lock does not live on in a forked child.
            os.register_at_fork(after_in_child=lambda: setattr(self, "_lock", threading.Lock()))

    @contextmanager
    def off(self) -> Iterator[None]:
        with self._lock:
            self._users += 1
            self._restore = self._switch_off() or self._restore
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users and (restore := self._restore):
                    self._restore = None
                    restore()


def _switch_off_products() -> Restore | None:
    """torch has an older and a newer way to set it."""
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


def _switch_off_convolutions() -> Restore | None:
    """By cuDNN's wider switch if that will do, since their own cannot be set to its default."""
    cudnn = _backends.cudnn
    if cudnn.conv.fp32_precision != "tf32":
        return None
    with _backends.flags(fp32_precision="none"):
        wider = cudnn.fp32_precision
    cudnn.fp32_precision = "ieee"
    if has_its_own := cudnn.conv.fp32_precision == "tf32":
        cudnn.conv.fp32_precision = "ieee"

    def restore() -> None:
        cudnn.fp32_precision = wider
        if has_its_own:
            cudnn.conv.fp32_precision = "tf32"

    return restore


without_tf32 = _Switch(_switch_off_products).off
convolving_without_tf32 = _Switch(_switch_off_convolutions).off
