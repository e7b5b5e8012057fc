"""Between the bins of an STFT and a fixed number of bands."""

import math

import torch
from torch import Tensor

# Bands are even up to this share of the highest frequency, 700 Hz at 16 kHz, and then widen.
_KNEE = 700 / 8000


class Bands:
    """Triangular, mel-like bands that sum to one in every bin, for any number of bins.

    Attributes:
        triangles: Each band's share in each bin, (freq, band).
        num_bins: Those of the whole spectrum.
    """

    def __init__(self, count: int, like: Tensor, edges: Tensor | None = None) -> None:
        """With `edges`, each bin of the signal stands for those from one edge up to the next."""
        if edges is None:
            edges = torch.arange(like.shape[-2] + 1, device=like.device)
        self.num_bins = edges[-1]
        frequency = middle_bins(edges).to(like.dtype) / (self.num_bins - 1).clamp_min(1)
        place = (frequency / _KNEE).log1p() * ((count - 1) / math.log1p(1 / _KNEE))
        centres = torch.arange(count, device=like.device)[:, None]
        triangles = (1 - (place - centres).abs()).clamp_min(0)
        self.triangles, weights = triangles.mT, triangles * edges.diff()
        self._means = weights / weights.sum(1, keepdim=True).clamp_min(1e-3)

    def gather(self, bins: Tensor) -> Tensor:
        """(..., freq, frame) to the mean in each band, (..., band, frame)."""
        return self._means @ bins

    def spread(self, bands: Tensor) -> Tensor:
        """(..., band, frame) to (..., freq, frame), by interpolation."""
        return self.triangles @ bands


def middle_bins(edges: Tensor) -> Tensor:
    return (edges[:-1] + edges[1:]) // 2
