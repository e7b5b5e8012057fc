"""What CUDA graphs ask of the device."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

from torchdiva._utils import late_checks

Replay = Callable[[], None]


class Recorder:
    """Its graphs share their memory, so a replay may overwrite all that any earlier one left."""

    def __init__(self, device: torch.device) -> None:
        self._device, self._pool = device, torch.cuda.graph_pool_handle()
        self._stream, self._last_use = torch.cuda.Stream(device), torch.cuda.Event()

    @contextmanager
    def in_turn(self) -> Iterator[None]:
        """After whatever used the graphs before, even if that was on another stream."""
        with torch.cuda.device(self._device):
            torch.cuda.current_stream().wait_event(self._last_use)
            try:
                yield
            finally:
                self._last_use.record()

    @contextmanager
    def aside(self) -> Iterator[None]:
        """On the stream that records. Libraries set themselves up for each stream."""
        torch.cuda.synchronize()
        try:
            with torch.cuda.stream(self._stream):
                yield
        finally:
            torch.cuda.synchronize()

    def record(self, job: Callable[[], Any]) -> tuple[Replay, Any]:
        """What replays the job, and its result, which holds nothing until then."""
        # Resetting a graph frees its stream's cuBLAS workspace. The next one then lies in the pool,
        # where no other graph's end can take it away from this one.
        self._capture(lambda: torch.zeros(1, device=self._device), None)[0].reset()
        late_checks.report()  # Freeing their pinned memory later would disturb the recording.
        graph, result = self._capture(job, self._pool)
        return graph.replay, result

    def _capture(self, job: Callable[[], Any], pool: Any) -> tuple[torch.cuda.CUDAGraph, Any]:
        graph = torch.cuda.CUDAGraph()
        # Other threads may go on using the device, as a loader does to pin its memory.
        capture = torch.cuda.graph(graph, pool, self._stream, capture_error_mode="thread_local")
        with _without_collecting(), capture:
            return graph, job()


@contextmanager
def _without_collecting() -> Iterator[None]:
    """To destroy an old graph in the middle of a recording would spoil that."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


# For each type of device that has graphs.
RECORDERS: dict[str, Callable[[torch.device], Recorder]] = {"cuda": Recorder}
