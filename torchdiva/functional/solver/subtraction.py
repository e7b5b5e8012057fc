"""Block deflation's step: taking a source out of every block, and with it one dimension."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdiva.functional.common.algebra import divide, epsilon, inner, real_inner, rows_as_filters
from torchdiva.functional.common.statistics import Mixture, covariances_with_noise, mixing_vectors
from torchdiva.kernels import ops
from torchdiva.kernels.numerics import identity_like, outer


@dataclass(frozen=True)
class Subtraction:
    """Πᵗ = E (I − aᵗwᴴ), which removes the source wᴴx from a mixture by least squares.

    Attributes:
        reduction: E. Any E of full rank gives the same signals, so it is a constant to autograd.
        projections: Πᵗ.
    """

    mixture: Mixture
    w: Tensor
    reduction: Tensor
    projections: Tensor

    @staticmethod
    def of(mixture: Mixture, w: Tensor) -> "Subtraction":
        reduction = _complement(w.detach())
        mixing = ops.multiply(reduction, mixing_vectors(w, mixture.covariances))
        return Subtraction(mixture, w, reduction, reduction - outer(mixing, w))

    def remainder(self) -> Mixture:
        """The mixture Πᵗx."""
        mixture, projections = self.mixture, self.projections
        x = ops.project(rows_as_filters(projections), mixture.x, mixture.blocks)
        noises = ops.multiply(ops.multiply(projections, mixture.noise), projections.mH)
        noise = ops.average(noises, mixture.blocks)
        statistics = covariances_with_noise(x, mixture.blocks, lambda _: noise)
        return Mixture(x, *statistics, mixture.blocks, mixture.is_real, mixture.counted)

    def reduce(self, filters: Tensor) -> Tensor:
        """Filters for the remainder that give what these give, less the source."""
        fixed = self.w.detach()
        # E ignores the part along w, but removing it keeps the derivatives true while E is fixed.
        along = inner(fixed, filters) / (inner(fixed, self.w) + epsilon(fixed))
        filters = filters - along * self.w
        return ops.multiply(self.reduction, filters)

    def restore(self, filters: Tensor) -> Tensor:
        """Filters for the mixture that give what these give for the remainder (equation 58)."""
        return ops.multiply(self.projections.mH, filters)


def _complement(w: Tensor) -> Tensor:
    """E, whose orthonormal rows are orthogonal to w: a Householder reflection less one row.

    The paper leaves E open. Dropping a fixed channel would lose rank where w has a zero.
    """
    w = w * (real_inner(w, w) + epsilon(w) ** 2).rsqrt()
    first = w[..., :1]
    normal = torch.cat([first + torch.where(first == 0, 1, first.sgn()), w[..., 1:]], -1)
    reflection = outer(divide(normal, real_inner(normal, normal)), normal)
    return (identity_like(reflection) - 2 * reflection)[..., 1:, :]
