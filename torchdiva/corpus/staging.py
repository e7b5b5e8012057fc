"""A batch on its way to the device and back, in one copy each way that nobody waits for."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from torchdiva.corpus.errors import explaining_errors
from torchdiva.functional.preprocessing.channels import Health
from torchdiva.nn.graphs.padding import padded_shape
from torchdiva.nn.long_form.extraction import Piece

Map = Callable[..., Iterable[Any]]


@dataclass(frozen=True)
class StagedBatch:
    """The `mixtures` are views of `padded`, which may have further items of no length."""

    mixtures: list[Tensor]
    padded: Tensor
    lengths: Tensor

    @staticmethod
    def of(
        mixtures: list[Tensor], each: Map = map, *, is_pinned: bool, for_graphs: bool
    ) -> "StagedBatch":
        """`each` is a `map`, which may share the copying among threads."""
        lengths = [mixture.shape[-1] for mixture in mixtures]
        shape = len(lengths), max(lengths)
        items, samples = padded_shape(*shape) if for_graphs else shape
        padded = torch.empty(
            items, len(mixtures[0]), samples, dtype=torch.float32, pin_memory=is_pinned
        )
        rows = padded.numpy()  # NumPy stays on its thread, where torch would take all the cores.

        def fill(n: int) -> Tensor:
            rows[n, :, : lengths[n]], rows[n, :, lengths[n] :] = mixtures[n].numpy(), 0
            return padded[n, :, : lengths[n]]

        views = list(each(fill, range(len(lengths))))
        rows[len(lengths) :] = 0
        ends = torch.tensor(lengths + [0] * (items - len(lengths)))
        return StagedBatch(views, padded, ends.pin_memory() if is_pinned else ends)


class Results:
    """Starts to copy a batch's results to the host. Whoever wants a piece waits for them."""

    def __init__(self, batch: StagedBatch, voices: Tensor, health: Health) -> None:
        self._mixtures = batch.mixtures
        self._voices, self._health = _to_host(voices), health.map(_to_host)
        self._arrival = None
        if voices.is_cuda:
            self._arrival = torch.cuda.Event(blocking=True)
            self._arrival.record(torch.cuda.current_stream(voices.device))

    def piece(self, n: int) -> Piece:
        if self._arrival is not None:
            with explaining_errors():
                self._arrival.synchronize()
        mixture = self._mixtures[n]
        voices = self._voices[n, ..., : mixture.shape[-1]]
        return Piece(mixture, voices, self._health.map(itemgetter(n)))


def _to_host(tensor: Tensor) -> Tensor:
    return tensor.to("cpu", non_blocking=True)
