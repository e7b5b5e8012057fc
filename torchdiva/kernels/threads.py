"""Run a compiled loop on as many threads as torch is set to use.

After each of its own operations, torch's OpenMP workers spin for a while, and would take the cores
from any threads of ours. So the loops run on those workers wherever GNU OpenMP's entry point is
found, and on short-lived threads elsewhere. numba's own pools are no use here: one does not
survive a fork, and the other cannot be entered from two threads.
"""

import ctypes
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import torch
from numpy import ndarray

# Bytes that a thread must have to go through to be worth waking.
MIN_WORK_PER_THREAD = 3 << 19
# Bytes that make a further range worth the call.
MIN_WORK_PER_RANGE = 3 << 20

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_openmp = getattr(ctypes.CDLL(None), "GOMP_parallel", None) if os.name == "posix" else None
_thread = threading.local()


def run(loop: Callable[..., None], jobs: int, *arrays: Any) -> None:
    """Call `loop(first, last, *arrays)` on ranges that together cover `range(jobs)`."""
    work = sum([array.nbytes for array in arrays if type(array) is ndarray])
    threads = min(torch.get_num_threads(), jobs, work // MIN_WORK_PER_THREAD)
    loop(0, jobs if threads < 2 else 0, *arrays)  # Either way, compiling happens on this thread.
    if threads < 2:
        return
    ranges = iter(_ranges(jobs, threads, work))
    errors: list[BaseException] = []
    # Another thread's workers end with it, and their states would pile up.
    keeps_workers = _openmp is not None and threading.current_thread() is threading.main_thread()

    def take_ranges(_: object) -> None:
        try:
            if keeps_workers:
                _stay_known_to_python()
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


def _ranges(jobs: int, threads: int, work: int) -> list[tuple[int, int]]:
    """Ever shorter, so that the threads end together although one of them runs slower."""
    least = max(jobs * MIN_WORK_PER_RANGE // work, 1)
    if 2 * threads * least > jobs:
        return list(pairwise(i * jobs // threads for i in range(threads + 1)))
    edges = [0]
    while left := jobs - edges[-1]:
        edges.append(edges[-1] + min(max(2 * left // (3 * threads), least), left))
    return list(pairwise(edges))


def _stay_known_to_python() -> None:
    """ctypes would build and tear down a worker's interpreter state in every call."""
    if not hasattr(_thread, "is_known"):
        ctypes.pythonapi.PyGILState_Ensure()
        _thread.is_known = True
