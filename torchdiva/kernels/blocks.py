"""The division of each item's frames into blocks."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdiva._utils import precision
from torchdiva.kernels.reference import splitting


@dataclass(frozen=True)
class Blocks:
    """Block t of an item is its frames from `edges[t]` up to `edges[t + 1]`.

    Attributes:
        edges: (batch, block + 1). An item with fewer blocks than others ends in empty ones.
        capacity: A bound on the frames in a block, known without reading `edges`.
        valid: False in the padding, (batch, 1, 1, frame).
        shares: Each block's share of its item's frames, as scalars.
    """

    edges: Tensor
    capacity: int
    valid: Tensor
    shares: Tensor

    @staticmethod
    def of(edges: Tensor, capacity: int, signal: Tensor) -> "Blocks":
        """For the frames and the precision of this signal."""
        sizes = edges.diff()[:, None, None, :, None]
        frames = edges[:, -1, None, None, None, None].clamp_min(1)
        shares = sizes.to(precision.real_dtype(signal)) / frames
        return Blocks(edges, capacity, splitting.is_valid(edges, signal.shape[-1]), shares)

    @staticmethod
    def by_count(lengths: Tensor, signal: Tensor, num_blocks: int) -> "Blocks":
        """So many blocks in every item, whose sizes differ by at most one frame."""
        edges = torch.arange(num_blocks + 1, device=lengths.device) * lengths[:, None] // num_blocks
        return Blocks.of(edges, _divide_up(signal.shape[-1], num_blocks), signal)

    @staticmethod
    def by_size(lengths: Tensor, signal: Tensor, size: int) -> "Blocks":
        """In each item, the fewest even blocks that have at most `size` frames."""
        counts, frames = ((lengths[:, None] + (size - 1)) // size).clamp_min(1), signal.shape[-1]
        # A spare empty block changes nothing, and saves the compiler from asking if there is one.
        most = frames // size + 2 if torch.compiler.is_compiling() else _divide_up(frames, size)
        index = torch.arange(most + 1, device=lengths.device)
        return Blocks.of(torch.minimum(index, counts) * lengths[:, None] // counts, size, signal)

    @property
    def lengths(self) -> Tensor:
        return self.edges[:, -1]

    def average(self, values: Tensor) -> Tensor:
        """⟨·⟩ₜ of vectors or scalars, in which a block counts by its number of frames."""
        return (values * self.shares).sum(3, keepdim=True)

    def for_each_frame(self, values: Tensor) -> Tensor:
        """From (batch, block, ...) to (batch, frame, ...)."""
        block, _ = splitting.locate(self.edges, self.valid.shape[-1])
        return values[torch.arange(len(block), device=block.device)[:, None], block]

    def between_centres(self) -> tuple[Tensor, Tensor]:
        """The edges of the stretches before, between and after the centres of these blocks.

        With them comes the block that holds the frame at each, or else the last.
        """
        centres = (self.edges[:, :-1] + self.edges[:, 1:]) // 2
        edges = torch.cat([self.edges[:, :1], centres, self.edges[:, -1:]], 1)
        frames = torch.minimum(edges, self.edges[:, -1:] - 1)
        return edges, (torch.searchsorted(self.edges, frames, right=True) - 1).clamp_min(0)


def _divide_up(total: int, size: int) -> int:
    return (total + size - 1) // size
