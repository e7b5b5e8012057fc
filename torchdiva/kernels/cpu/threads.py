"""Run a compiled loop on as many threads as torch is set to use.

After each of its own operations, torch's OpenMP workers spin for a while, and would take the cores
from any threads of ours. So the loops run on those workers wherever GNU OpenMP's entry point is
found, and on short-lived threads elsewhere. numba's own pools are no use here: one does not
survive a fork, and the other cannot be entered from two threads.
"""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import torch
from numpy import ndarray

# Bytes that a thread must have to go through to be worth waking.
MIN_WORK_PER_THREAD = 3 << 19

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_openmp = getattr(ctypes.CDLL(None), "GOMP_parallel", None) if os.name == "posix" else None


def run(loop: Callable[..., None], jobs: int, *arrays: Any) -> None:
    """Call `loop(first, last, *arrays)` on ranges that together cover `range(jobs)`."""
    work = sum([array.nbytes for array in arrays if type(array) is ndarray])
    threads = min(torch.get_num_threads(), jobs, work // MIN_WORK_PER_THREAD)
    loop(0, jobs if threads < 2 else 0, *arrays)  # Either way, compiling happens on this thread.
    if threads < 2:
        return
    ranges = pairwise([i * jobs // threads for i in range(threads + 1)])
    errors: list[BaseException] = []

    def take_ranges(_: object) -> None:
        try:
            for first, last in ranges:
                loop(first, last, *arrays)
        except BaseException as error:  # It cannot travel through OpenMP.
            errors.append(error)

    if _openmp is None:
        with ThreadPoolExecutor(threads) as pool:
            pool.map(take_ranges, range(threads))
    else:
        _openmp(_Task(take_ranges), None, torch.get_num_threads(), 0)
    if errors:
        raise errors[0]
