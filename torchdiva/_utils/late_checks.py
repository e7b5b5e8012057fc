"""Checking lengths that are on a GPU, once they have reached the host without anyone waiting."""

import atexit
import os
import threading
import warnings
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor


class _Pending(NamedTuple):
    arrival: Any
    values: Tensor
    check: Callable[[Tensor], None]


_pending = deque[_Pending]()
_lock = threading.Lock()


def check_later(values: Tensor, check: Callable[[Tensor], None]) -> None:
    """What `check` raises becomes a warning in a later call, since that one is not at fault."""
    report()
    copy = values.to("cpu", non_blocking=True)
    _pending.append(_Pending(_arrival(values.device), copy, check))


def _arrival(device: torch.device) -> Any:
    return torch.cuda.current_stream(device).record_event()


def report() -> None:
    """Check those that have arrived."""
    while True:
        with _lock:
            if not (_pending and _pending[0].arrival.query()):
                return
            _, values, check = _pending.popleft()
        try:
            check(values)
        except ValueError as error:
            remark = (
                "They were on a GPU, so they are reported late, and were clamped to that range."
            )
            warnings.warn(f"{error} {remark}", RuntimeWarning, stacklevel=1)


@atexit.register
def _report_the_last() -> None:
    if _pending:
        _pending[-1].arrival.synchronize()
        report()


if os.name == "posix":  # A forked child cannot ask the device.
    os.register_at_fork(after_in_child=_pending.clear)
