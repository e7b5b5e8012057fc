"""A recording's microphones without the echo of its loopback, read in stretches."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchdiva.corpus.errors import explaining_errors
from torchdiva.nn.echo import without_echo

# Each block is fitted by itself, with so much of its neighbours for the room's tail.
_BLOCK_SECONDS, _MARGIN_SECONDS = 20, 1
# Windows overlap, and diarisation comes back to what it has read.
_BLOCKS_KEPT = 3


class EchoFreeReader:
    """`read_all` gives the microphones, and then so many channels that were `played`.

    The blocks are fixed, so that a sample's value does not depend on the stretch that is asked for.
    """

    def __init__(
        self, read_all: Callable[[int, int], Tensor], played: int, num_samples: int, rate: int
    ) -> None:
        self._read_all, self._played = read_all, played
        self._num_samples, self._rate = num_samples, rate
        count = -(-num_samples // (_BLOCK_SECONDS * rate))
        self._size = -(-num_samples // count)
        self._kept: dict[int, Tensor] = {}

    def read(self, start: int, stop: int) -> Tensor:
        if stop <= start:
            return self._read_all(start, stop)[: -self._played]
        firsts = range(start - start % self._size, stop, self._size)
        parts = [self._block(first)[:, max(start - first, 0) : stop - first] for first in firsts]
        return torch.cat(parts, 1)

    def _block(self, first: int) -> Tensor:
        if first not in self._kept:
            margin = _MARGIN_SECONDS * self._rate
            start, stop = max(first - margin, 0), first + self._size + margin
            both = self._read_all(start, min(stop, self._num_samples))
            with explaining_errors():
                block = without_echo(both[: -self._played], both[-self._played :], None, self._rate)
            self._kept = dict(list(self._kept.items())[1 - _BLOCKS_KEPT :])
            self._kept[first] = block[:, first - start : first - start + self._size]
        return self._kept[first]
