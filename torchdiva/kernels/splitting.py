"""Frames laid out block by block, so that plain torch can treat all blocks in one product."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchdiva.kernels import memory, modes
from torchdiva.kernels.remembering import remembered

# A pass copies what it reads, so it takes a large signal in parts. A small one is not worth the
# further operations.
LARGE_BYTES, PARTS = 16 << 20, 4
# On a CPU operations are cheap beside memory, so a part is as small as the last cache holds.
CACHED_BYTES = 5 << 20


@remembered
def is_valid(edges: Tensor, num_frames: int) -> Tensor:
    """False in the padding, (batch, 1, 1, frame)."""
    return torch.arange(num_frames, device=edges.device) < edges[:, -1, None, None, None]


@remembered
def is_padding(edges: Tensor, num_frames: int) -> Tensor:
    return ~is_valid(edges, num_frames)


@remembered
def ends(edges: Tensor) -> Tensor:
    """The edges of one block that holds all."""
    return edges[:, :: edges.shape[1] - 1]


@remembered
def frames_in(edges: Tensor) -> Tensor:
    """What the sum over each block is divided by, as scalars."""
    return edges.diff().clamp_min(1)[:, None, None, :, None]


def split(x: Tensor, edges: Tensor, capacity: int) -> Tensor:
    """A signal's blocks, (batch, freq, block, channel, capacity), each filled up with zeros."""
    return split_loosely(x, edges, capacity).masked_fill_(_slots(edges, capacity)[1], 0)


def split_loosely(x: Tensor, edges: Tensor, capacity: int) -> Tensor:
    """Blocks may be filled up with the first frame instead, which saves a pass over the copy."""
    (batch, channels, bins, frames), (index, is_filler) = x.shape, _slots(edges, capacity)
    source = x.resolve_conj().transpose(1, 2)[:, :, None]
    if edges.shape[1] == 2 and capacity == frames:
        # Twice as quick as a gather. Zeros of this shape give the result its layout.
        return torch.where(is_filler, x.new_zeros(bins, 1, channels, 1), source)
    source = source.expand(-1, -1, index.shape[2], -1, -1)
    return source.gather(-1, index.expand(batch, bins, -1, channels, -1))


@remembered
def conjugate_shares(edges: Tensor, capacity: int, dtype: torch.dtype) -> Tensor:
    """The gains for the two parts of loosely split frames that average and conjugate them."""
    shares = (~_slots(edges, capacity)[1]).to(dtype) / frames_in(edges).movedim(3, 2)
    return torch.stack([shares, -shares], -1)


def without_padding(sums: Tensor, edges: Tensor) -> Tensor:
    """Sums over loosely split frames, with zeros where even the first is padding."""
    return sums.masked_fill_(is_padding(edges, 1).view(-1, *[1] * (sums.ndim - 1)), 0)


def join(blocks: Tensor, edges: Tensor, num_frames: int) -> Tensor:
    """What undoes a split, except in the padding."""
    _, bins, _, rows, capacity = blocks.shape
    source = blocks.flatten(2)[:, None].expand(-1, rows, -1, -1)
    return source.gather(-1, _places(edges, capacity, num_frames, rows).expand(-1, -1, bins, -1))


@remembered
def locate(edges: Tensor, num_frames: int) -> tuple[Tensor, Tensor]:
    """Each frame's block and place in it, (batch, frame). Padding counts as the last block."""
    frames = torch.arange(num_frames, device=edges.device).repeat(edges.shape[0], 1)
    block = torch.searchsorted(edges[:, 1:-1].contiguous(), frames, right=True)
    return block, frames - edges.gather(1, block)


@remembered
def _slots(edges: Tensor, capacity: int) -> tuple[Tensor, Tensor]:
    """The frame in each place of a split, and whether it only fills the block up."""
    edges = edges[:, None, :, None, None]
    frames = edges[:, :, :-1] + torch.arange(capacity, device=edges.device)
    is_filler = frames >= edges[:, :, 1:]
    return frames.masked_fill_(is_filler, 0), is_filler


@remembered
def _places(edges: Tensor, capacity: int, num_frames: int, rows: int) -> Tensor:
    block, offset = locate(edges, num_frames)
    places = offset.clamp_max(capacity - 1).add_(block, alpha=rows * capacity)[:, None, None]
    return places + torch.arange(0, rows * capacity, capacity, device=edges.device)[:, None, None]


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
