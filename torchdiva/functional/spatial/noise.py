"""The background noise as the quietest frames show it, and what stands out from it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdiva.functional.common.algebra import FAINT, trace
from torchdiva.functional.common.frames import moving_mean
from torchdiva.functional.common.settings import Tuning
from torchdiva.functional.common.statistics import Mixture
from torchdiva.functional.preprocessing.channels import Health
from torchdiva.functional.spatial.parameters import NOISE
from torchdiva.kernels import ops


@dataclass(frozen=True)
class Noise:
    """Its covariance N, and the number of live channels as scalars."""

    covariance: Tensor
    channels: Tensor

    @staticmethod
    def of(mixture: Mixture, health: Health, tuning: Tuning) -> "Noise":
        x, blocks = mixture.x, mixture.blocks
        counted = blocks.valid if mixture.counted is None else mixture.counted
        # A frame with a filled-in channel seems quiet, so it is taken only if all are like that.
        whole = counted & ~health.faulty.any(1)[:, None, None]
        counted = whole.where(whole.any(-1, keepdim=True), counted)
        power = ops.mahalanobis(mixture.covariance.detach(), x.detach(), blocks) + FAINT
        level = moving_mean(
            power.log().mean(2, keepdim=True), counted, NOISE.smoothing.frames(tuning)
        )
        level = level.where(counted, math.inf)
        rank = counted.sum(-1, keepdim=True) // NOISE.quiet_one_in
        limit = level.sort(-1).values.gather(-1, rank)
        quiet = (counted & (level <= limit)).to(power.dtype)
        weights = quiet * blocks.lengths[:, None, None, None] / quiet.sum(-1, True).clamp_min(1)
        covariance = ops.overall_covariance(x, weights, blocks)
        channels = health.live.sum(1).clamp_min(1).to(power.dtype)[:, None, None, None, None]
        return Noise(covariance + NOISE.loading * mixture.covariance, channels)

    def ratio(self, mixture: Mixture) -> Tensor:
        """xᴴN⁻¹x / M: the power of each bin and frame over that of the noise from its direction."""
        return ops.mahalanobis(self.covariance, mixture.x, mixture.blocks) / self.channels[..., 0]

    def speech_probability(self, mixture: Mixture) -> Tensor:
        """A first guess for each bin and frame, from how far it stands above the noise."""
        ratio = moving_mean(self.ratio(mixture), mixture.blocks.valid, 1).clamp_min(
            NOISE.speech_ratio
        )
        return (1 - NOISE.speech_ratio / ratio).clamp(NOISE.doubt, 1 - NOISE.doubt)

    def similarity(self, covariances: Tensor) -> Tensor:
        """How alike the directions in these covariances are: a cosine, (batch, block, row, row).

        The rows are their sources. Each is whitened by the noise, scaled to a trace of one, and
        loses its part that has no direction. Bins count as far as they stand above the noise.
        """
        whitened = ops.multiply(ops.invert(self.covariance), covariances)
        power = trace(whitened).clamp_min(NOISE.direction_ratio * self.channels)
        weights = 1 - NOISE.direction_ratio * self.channels / power
        shapes = (whitened * (weights / power)[..., None]).movedim(3, 1)
        weights = weights[..., 0].movedim(3, 1)
        products = (
            _flat(shapes) @ _flat(shapes.mH).mT - weights @ weights.mT / self.channels[..., 0]
        )
        scales = (products.diagonal(dim1=-2, dim2=-1).clamp_min(0) + FAINT).rsqrt()
        return products * scales[..., None] * scales[..., None, :]


def _flat(matrices: Tensor) -> Tensor:
    """The matrices of all bins as one real vector."""
    return torch.view_as_real(matrices.resolve_conj()).flatten(3)
