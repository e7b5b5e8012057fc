"""Small helpers for series of shape (..., frame)."""

import torch
from torch import Tensor
from torch.nn.functional import pad

# So many windows of the STFT cover each sample.
OVERLAP = 4


def around(series: Tensor, reach: int) -> Tensor:
    """Each frame with so many to either side, on a new last axis, and zeros past the ends."""
    return pad(series, (reach, reach)).unfold(-1, 2 * reach + 1, 1)


def delayed(series: Tensor, frames: int) -> Tensor:
    return pad(series, (frames, 0))[..., : series.shape[-1]]


def mean_where(series: Tensor, counts: Tensor) -> Tensor:
    """The mean over the frames that count, or zero if none does, as (..., 1)."""
    total = torch.where(counts, series, 0).sum(-1, keepdim=True)
    return total / counts.sum(-1, keepdim=True).clamp_min(1)


def moving_mean(series: Tensor, counts: Tensor, reach: int) -> Tensor:
    """The mean over the frames that count, within so many to either side."""
    total = around(torch.where(counts, series, 0), reach).sum(-1)
    return total / around(counts, reach).sum(-1).clamp_min(1)
