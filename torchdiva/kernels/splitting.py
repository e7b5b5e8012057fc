"""Frames laid out block by block, so that plain torch can treat all blocks in one product."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchdiva.kernels import memory, modes

# A pass copies what it reads, so it takes a large signal in parts. A small one is not worth the
# further operations.
LARGE_BYTES, PARTS = 16 << 20, 4
# On a CPU operations are cheap beside memory, so a part is as small as the last cache holds.
CACHED_BYTES = 5 << 20


def is_valid(edges: Tensor, num_frames: int) -> Tensor:
    """False in the padding, (batch, 1, 1, frame)."""
    return torch.arange(num_frames, device=edges.device) < edges[:, -1, None, None, None]


class Splitter:
    """Between a signal and its blocks, (batch, freq, block, channel, capacity)."""

    def __init__(self, edges: Tensor, capacity: int) -> None:
        edges = edges[:, None, :, None, None]
        frames = edges[:, :, :-1] + torch.arange(capacity, device=edges.device)
        self._outside, self._lengths = frames >= edges[:, :, 1:], edges[:, 0, -1, 0, 0]
        self._index = frames.masked_fill_(self._outside, 0)

    def loosely(self, x: Tensor) -> Tensor:
        """Each block is filled up with the first frame, which saves a pass over the copy."""
        batch, channels, bins, _ = x.shape
        source = x.resolve_conj().transpose(1, 2)[:, :, None]
        source = source.expand(-1, -1, self._index.shape[2], -1, -1)
        return source.gather(-1, self._index.expand(batch, bins, -1, channels, -1))

    def __call__(self, x: Tensor) -> Tensor:
        """Each block is filled up with zeros."""
        return self.loosely(x).masked_fill_(self._outside, 0)

    def without_padding(self, sums: Tensor) -> Tensor:
        """Sums over `loosely` split frames, with zeros where even the first is padding."""
        is_empty = (self._lengths == 0).view(-1, *[1] * (sums.ndim - 1))
        return sums.masked_fill_(is_empty, 0)


def joiner(edges: Tensor, capacity: int, num_frames: int, rows: int) -> Callable[[Tensor], Tensor]:
    """What undoes a split of so many rows, except in the padding."""
    block, offset = locate(edges, num_frames)
    places = offset.clamp_max(capacity - 1).add_(block, alpha=rows * capacity)[:, None, None]
    index = places + torch.arange(0, rows * capacity, capacity, device=edges.device)[:, None, None]

    def join(blocks: Tensor) -> Tensor:
        source = blocks.flatten(2)[:, None].expand(-1, rows, -1, -1)
        return source.gather(-1, index.expand(-1, -1, blocks.shape[1], -1))

    return join


def locate(edges: Tensor, num_frames: int) -> tuple[Tensor, Tensor]:
    """Each frame's block and place in it, (batch, frame). Padding counts as the last block."""
    frames = torch.arange(num_frames, device=edges.device).repeat(edges.shape[0], 1)
    block = torch.searchsorted(edges[:, 1:-1].contiguous(), frames, right=True)
    return block, frames - edges.gather(1, block)


def count_parts(x: Tensor, copies: int = 1) -> int:
    """For a pass that makes so many copies of x."""
    size = copies * x.numel() * x.itemsize
    if size < LARGE_BYTES:
        return 1
    parts = size // CACHED_BYTES if x.is_cpu else min(PARTS * copies, PARTS * size // LARGE_BYTES)
    return max(min(parts, x.shape[2] // 2), 1)


def in_parts(
    function: Callable[..., Tensor], x: Tensor, *others: Tensor, copies: int = 1
) -> Tensor:
    """`function(x, *others)`, which treats each bin by itself. The others may have one for all."""
    bins, parts = x.shape[2], count_parts(x, copies)
    if parts == 1:
        return function(x, *others)
    out = None
    for i in range(parts):
        part = slice(i * bins // parts, (i + 1) * bins // parts)
        result = function(*(one[:, :, part] if one.shape[2] > 1 else one for one in (x, *others)))
        if out is None:
            shape = (*result.shape[:2], bins, *result.shape[3:])
            pooled = modes.is_cpu_inference(result)
            out = memory.empty(shape, result.dtype) if pooled else result.new_empty(shape)
        out[:, :, part] = result
        del result
    assert out is not None
    return out
