"""The observed signals with their second-order statistics."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchdiva.functional.common.algebra import divide, epsilon, real_inner
from torchdiva.kernels import ops
from torchdiva.kernels.blocks import Blocks


@dataclass(frozen=True)
class Mixture:
    """Signals x, taken to include a faint Gaussian noise that exists only in the statistics.

    With this diagonal loading every covariance has full rank, whatever is silent or duplicated.

    Attributes:
        x: The signals, which are zero in the padding.
        noise: The covariance of that noise.
        covariances: Cᵗ, with the noise, and zero for an empty block.
        covariance: R = ⟨Cᵗ⟩ₜ.
        is_real: Whether x is real data, although it is stored as complex.
        counted: False in the frames that are silent or were left out, if there may be any.
    """

    x: Tensor
    noise: Tensor
    covariances: Tensor
    covariance: Tensor
    blocks: Blocks
    is_real: bool
    counted: Tensor | None = None

    def normalize(self, w: Tensor) -> Tensor:
        """Scale to unit variance over all blocks. A zero vector stays zero."""
        if w.shape[3] == 1:
            return ops.normalize(self.covariance, w)
        return w * self.overall_variance(w).rsqrt()

    def overall_variance(self, w: Tensor) -> Tensor:
        """Over all blocks, and safe to divide by."""
        if w.shape[3] == 1:
            overall = variance(w, self.covariance)
        else:
            overall = self.blocks.average(variance(w, self.covariances))
        return overall + epsilon(overall) ** 2


def variance(w: Tensor, covariances: Tensor) -> Tensor:
    """σ² = wᴴCw (equation 11), which rounding cannot take below zero."""
    return ops.quadratic(covariances, w).clamp_min(0)


def mixing_vectors(w: Tensor, covariances: Tensor) -> Tensor:
    """a = Cw / σ² (equation 14), for w of unit variance overall."""
    correlation = ops.multiply(covariances, w)
    power = real_inner(w, correlation).clamp_min(0)
    return divide(correlation, power + epsilon(power))


def covariances_with_noise(
    x: Tensor, blocks: Blocks, noise_for: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """The noise, Cᵗ and R. `noise_for` gives the first, from the covariance of x alone."""
    covariances = ops.covariance(x, x.real.new_ones(x.shape[0], 1, 1, x.shape[-1]), blocks)
    covariance = ops.average(covariances, blocks)
    noise = noise_for(covariance)
    return noise, ops.add_scaled(covariances, blocks.shares.sign(), noise), covariance + noise


def scaled_covariance(
    x: Tensor, blocks: Blocks, peak: Tensor, weights: Tensor | None = None
) -> Tensor:
    """The covariance of x / peak over all frames, which may have (batch, frame) `weights`."""
    # Dividing once before the product and once after keeps the squares in range.
    scale = peak.reciprocal()[:, None]
    weights = scale.expand(-1, x.shape[-1]) if weights is None else scale * weights
    covariance = ops.overall_covariance(x, weights[:, None, None], blocks)
    return covariance * scale[..., None, None, None, None]
