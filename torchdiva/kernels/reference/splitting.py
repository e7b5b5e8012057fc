"""Frames laid out block by block, so that plain torch can treat all blocks in one product."""

import torch
from torch import Tensor

from torchdiva.kernels.numerics import gather
from torchdiva.kernels.reference.cache import cached


@cached
def is_valid(edges: Tensor, num_frames: int) -> Tensor:
    """False in the padding, (batch, 1, 1, frame)."""
    return torch.arange(num_frames, device=edges.device) < edges[:, -1, None, None, None]


@cached
def is_padding(edges: Tensor, num_frames: int) -> Tensor:
    return ~is_valid(edges, num_frames)


@cached
def ends(edges: Tensor) -> Tensor:
    """The edges of one block that holds all."""
    return edges[:, :: edges.shape[1] - 1].contiguous()


@cached
def frames_in(edges: Tensor) -> Tensor:
    """What the sum over each block is divided by, as scalars."""
    return edges.diff().clamp_min(1)[:, None, None, :, None]


def split(x: Tensor, edges: Tensor, capacity: int) -> Tensor:
    """A signal's blocks, (batch, freq, block, channel, capacity), each filled up with zeros."""
    return split_loosely(x, edges, capacity).masked_fill_(_slots(edges, capacity)[1], 0)


def split_loosely(x: Tensor, edges: Tensor, capacity: int) -> Tensor:
    """Blocks are filled up with the item's first frame, which saves a pass over the copy."""
    (batch, channels, bins, _), (index, _) = x.shape, _slots(edges, capacity)
    source = x.resolve_conj().transpose(1, 2)[:, :, None].expand(-1, -1, index.shape[2], -1, -1)
    return gather(source, -1, index.expand(batch, bins, -1, channels, -1))


@cached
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
    return gather(source, -1, _places(edges, capacity, num_frames, rows).expand(-1, -1, bins, -1))


@cached
def locate(edges: Tensor, num_frames: int) -> tuple[Tensor, Tensor]:
    """Each frame's block and place in it, (batch, frame). Padding counts as the last block."""
    frames = torch.arange(num_frames, device=edges.device).repeat(edges.shape[0], 1)
    block = torch.searchsorted(edges[:, 1:-1].contiguous(), frames, right=True)
    return block, frames - edges.gather(1, block)


def progress(edges: Tensor, x: Tensor) -> Tensor:
    """How far each frame is through its block, from 0 to 1, (batch, 1, 1, frame)."""
    block, offset = locate(edges, x.shape[-1])
    size = frames_in(edges).flatten(1).gather(1, block)
    return (offset.to(x.real.dtype) / size).clamp_max(1)[:, None, None]


@cached
def _slots(edges: Tensor, capacity: int) -> tuple[Tensor, Tensor]:
    """The frame in each place of a split, and whether it only fills the block up."""
    edges = edges[:, None, :, None, None]
    frames = edges[:, :, :-1] + torch.arange(capacity, device=edges.device)
    is_filler = frames >= edges[:, :, 1:]
    return frames.masked_fill_(is_filler, 0), is_filler


@cached
def _places(edges: Tensor, capacity: int, num_frames: int, rows: int) -> Tensor:
    block, offset = locate(edges, num_frames)
    places = offset.clamp_max(capacity - 1).add_(block, alpha=rows * capacity)[:, None, None]
    return places + torch.arange(0, rows * capacity, capacity, device=edges.device)[:, None, None]
