"""The observed signals with their second-order statistics."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchdiva.functional.algebra import divide, epsilon, real_inner
from torchdiva.functional.blocks import Blocks
from torchdiva.functional.kernels import Kernels
from torchdiva.functional.towers import Towers


@dataclass(frozen=True)
class Mixture:
    """Signals x, taken to include a faint Gaussian noise that exists only in the statistics.

    With that noise every covariance has full rank, whatever is silent, dead or duplicated.

    Attributes:
        x: The signals, which are zero in the padding.
        noise: The covariance of the imagined noise.
        covariances: Cᵗ, with the noise, and zero for an empty block.
        covariance: R = ⟨Cᵗ⟩ₜ.
        is_real: Whether x is real data, although it is stored as complex.
        towers: The bins that hum or rumble, if they were looked for.
        counted: False in the frames that are silent or were left out, if there may be any.
    """

    x: Tensor
    noise: Tensor
    covariances: Tensor
    covariance: Tensor
    kernels: Kernels
    is_real: bool
    towers: Towers | None = None
    counted: Tensor | None = None

    @staticmethod
    def measure(
        x: Tensor, kernels: Kernels, is_real: bool, noise_for: Callable[[Tensor], Tensor]
    ) -> "Mixture":
        return Mixture(x, *statistics(kernels, x, noise_for), kernels, is_real)

    @property
    def blocks(self) -> Blocks:
        return self.kernels.blocks

    def variance(self, separating: Tensor, covariances: Tensor) -> Tensor:
        """σ² = wᴴCw (`eq:sigma`), which rounding cannot take below zero."""
        return self.kernels.quadratic(covariances, separating).clamp_min(0)

    def mixing(self, separating: Tensor, covariances: Tensor) -> Tensor:
        return mixing(self.kernels, separating, covariances)

    def normalize(self, separating: Tensor) -> Tensor:
        """Scale to unit variance over all blocks. A zero vector stays zero."""
        if separating.shape[3] == 1:
            return self.kernels.normalize(self.covariance, separating)
        return separating * self.overall_variance(separating).rsqrt()

    def overall_variance(self, separating: Tensor) -> Tensor:
        """Over all blocks, and safe to divide by."""
        if separating.shape[3] == 1:
            variance = self.variance(separating, self.covariance)
        else:
            variance = self.blocks.average(self.variance(separating, self.covariances))
        return variance + epsilon(variance) ** 2


def statistics(
    kernels: Kernels, x: Tensor, noise_for: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """The noise, Cᵗ and R. `noise_for` gives the first, from the covariance of x alone."""
    covariances = kernels.covariance(x, x.real.new_ones(x.shape[0], 1, 1, x.shape[-1]))
    covariance = kernels.average(covariances)
    noise = noise_for(covariance)
    covariances = kernels.add_scaled(covariances, kernels.blocks.shares.sign(), noise)
    return noise, covariances, covariance + noise


def mixing(kernels: Kernels, separating: Tensor, covariances: Tensor) -> Tensor:
    """a = Cw / σ² (`eq:orthogonalconstraint`), for w of unit variance overall."""
    correlation = kernels.multiply(covariances, separating)
    variance = real_inner(separating, correlation).clamp_min(0)
    return divide(correlation, variance + epsilon(variance))
