"""Frames laid out block by block, so that plain torch can treat all blocks in one product."""

import torch
from torch import Tensor

from torchdiva.kernels import modes
from torchdiva.kernels.remembering import remembered

# From this size, it pays a CPU to work out where whole windows of frames lie in memory.
COPIED_BYTES = 1 << 20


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
    """Blocks may be filled up with the item's other frames, which saves a pass over the copy."""
    (batch, channels, bins, frames), (index, is_filler) = x.shape, _slots(edges, capacity)
    x = x.resolve_conj()
    source = x.transpose(1, 2)[:, :, None]
    if edges.shape[1] == 2 and capacity == frames:
        # Twice as quick as a gather. Zeros of this shape give the result its layout.
        return torch.where(is_filler, x.new_zeros(bins, 1, channels, 1), source)
    if modes.is_cpu_inference(x) and x.nbytes >= COPIED_BYTES and _fill_a_window(edges, capacity):
        return _copy_windows(x, edges, capacity)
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
def _starts(edges: Tensor, capacity: int) -> Tensor:
    """A split holds each block in a window of frames, which stays clear of padding if it can."""
    return torch.minimum(edges[:, :-1], (edges[:, -1:] - capacity).clamp_min(0))


@remembered
def _slots(edges: Tensor, capacity: int) -> tuple[Tensor, Tensor]:
    """The frame in each place of a split, and whether it only fills the block up."""
    starts, edges = _starts(edges, capacity)[:, None, :, None, None], edges[:, None, :, None, None]
    frames = starts + torch.arange(capacity, device=edges.device)
    is_filler = (frames < edges[:, :, :-1]) | (frames >= edges[:, :, 1:])
    return frames.masked_fill_(is_filler, 0), is_filler


@remembered
def _places(edges: Tensor, capacity: int, num_frames: int, rows: int) -> Tensor:
    block, offset = locate(edges, num_frames)
    offset = offset + (edges[:, :-1] - _starts(edges, capacity)).gather(1, block)
    places = offset.clamp_max(capacity - 1).add_(block, alpha=rows * capacity)[:, None, None]
    return places + torch.arange(0, rows * capacity, capacity, device=edges.device)[:, None, None]


@remembered
def _fill_a_window(edges: Tensor, capacity: int) -> bool:
    return bool((edges[:, -1] >= capacity).all())


def _copy_windows(x: Tensor, edges: Tensor, capacity: int) -> Tensor:
    """A CPU copies whole windows in half the time that it takes to gather their frames."""
    firsts, count = _window_offsets(edges, capacity, *x.shape[1:3], *x.stride())
    windows = x.as_strided((count, capacity), (1, x.stride(3)))
    return windows.index_select(0, firsts.flatten()).unflatten(0, firsts.shape)


@remembered
def _window_offsets(
    edges: Tensor, capacity: int, channels: int, bins: int, *strides: int
) -> tuple[Tensor, int]:
    """Where in memory each window begins, (batch, freq, block, channel), and a bound on that."""
    item, channel, bin_ = (
        torch.arange(size, device=edges.device) * stride
        for size, stride in zip((len(edges), channels, bins), strides, strict=False)
    )
    firsts = (item[:, None] + _starts(edges, capacity) * strides[3])[:, None, :, None]
    firsts = firsts + (bin_[:, None, None] + channel)
    return firsts, int(firsts.max()) + 1
