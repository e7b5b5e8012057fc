"""Delayed copies of the channels, stacked so that plain torch can treat them in one product."""

import torch
from torch import Tensor

from torchdiva.kernels.numerics import gather, scatter_add_


class Delays:
    """The rows that `taps` names, for signals with the channels and frames of x."""

    def __init__(self, x: Tensor, taps: Tensor, lengths: Tensor) -> None:
        _, channels, _, num_frames = x.shape
        frames = torch.arange(num_frames, device=x.device)
        channel, earlier = taps[..., :1], frames - taps[..., 1:]
        inside = (channel < channels) & (earlier >= 0) & (frames < lengths[:, None, None])
        self._index = torch.where(inside, channel * num_frames + earlier, 0).flatten(1)[:, None]
        self._outside, self._channels = ~inside[:, None], channels

    @property
    def copies(self) -> int:
        """The size of a stacked signal, in pairs of x, since WPE is allowed twice the memory."""
        return self._outside.shape[2] // (2 * self._channels) + 1

    def stack(self, x: Tensor) -> Tensor:
        """(batch, freq, row, frame)."""
        rows = gather(x.transpose(1, 2).flatten(2), 2, self._index.expand(-1, x.shape[2], -1))
        return rows.unflatten(2, self._outside.shape[2:]).masked_fill(self._outside, 0)

    def unstack(self, stacked: Tensor) -> Tensor:
        """The adjoint of `stack`."""
        batch, bins, _, frames = stacked.shape
        rows = stacked.masked_fill(self._outside, 0).flatten(2)
        sums = stacked.new_zeros(batch, bins, self._channels * frames)
        sums = scatter_add_(sums, 2, self._index.expand(-1, bins, -1), rows)
        return sums.unflatten(2, (self._channels, frames)).transpose(1, 2)
