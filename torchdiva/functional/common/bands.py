"""Between the bins of an STFT and a fixed number of bands."""

import math

import torch
from torch import Tensor

from torchdiva.kernels.reference.cache import cached

# Bands are even up to this share of the highest frequency, 700 Hz at 16 kHz, and then widen.
_MEL_KNEE = 700 / 8000


class Bands:
    """Triangular, mel-like bands that sum to one in every bin, for any number of bins.

    Attributes:
        triangles: Each band's share in each bin, (freq, band).
        shares: Each bin's share in each band's mean, (freq, band).
        num_bins: Those of the whole spectrum.
    """

    def __init__(self, count: int, like: Tensor, edges: Tensor | None = None) -> None:
        """With `edges`, each bin of the signal stands for those from one edge up to the next."""
        found = _layout(edges, count, like.shape[-2], like.dtype, like.device)
        self.triangles, self.shares, self.num_bins = found

    def gather(self, bins: Tensor) -> Tensor:
        """(..., freq, frame) to the mean in each band, (..., band, frame)."""
        return self.shares.mT @ bins

    def spread(self, bands: Tensor) -> Tensor:
        """(..., band, frame) to (..., freq, frame), by interpolation."""
        return self.triangles @ bands


@cached
def _layout(
    edges: Tensor | None, count: int, bins: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    if edges is None:
        edges = torch.arange(bins + 1, device=device)
    frequency = middle_bins(edges).to(dtype) / (edges[-1] - 1).clamp_min(1)
    place = (frequency / _MEL_KNEE).log1p() * ((count - 1) / math.log1p(1 / _MEL_KNEE))
    triangles = (1 - (place[:, None] - torch.arange(count, device=device)).abs()).clamp_min(0)
    weights = triangles * edges.diff()[:, None]
    return triangles, weights / weights.sum(0).clamp_min(1e-3), edges[-1]


def middle_bins(edges: Tensor) -> Tensor:
    return (edges[:-1] + edges[1:]) // 2
