"""Block deflation's step: taking a source out of every block, and with it one dimension."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdiva.functional.algebra import divide, epsilon, inner, real_inner, rows_as_filters
from torchdiva.functional.mixture import Mixture
from torchdiva.kernels.linalg import identity_like
from torchdiva.kernels.plain import outer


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
        mixing = mixture.kernels.multiply(reduction, mixture.mixing(w, mixture.covariances))
        return Subtraction(mixture, w, reduction, reduction - outer(mixing, w))

    def remainder(self) -> Mixture:
        """The mixture Πᵗx."""
        mixture, projections = self.mixture, self.projections
        x = mixture.kernels.project(rows_as_filters(projections), mixture.x)
        multiply = mixture.kernels.multiply
        noise = multiply(multiply(projections, mixture.noise), projections.mH)
        noise = mixture.kernels.average(noise)
        remainder = Mixture.measure(x, mixture.kernels, mixture.is_real, lambda _: noise)
        return replace(remainder, towers=mixture.towers, counted=mixture.counted)

    def reduce(self, filters: Tensor) -> Tensor:
        """Filters for the remainder that give what these give, less the source."""
        fixed = self.w.detach()
        # E ignores the part along w, but removing it keeps the derivatives true while E is fixed.
        along = inner(fixed, filters) / (inner(fixed, self.w) + epsilon(fixed))
        filters = filters - along * self.w
        return self.mixture.kernels.multiply(self.reduction, filters)

    def restore(self, filters: Tensor) -> Tensor:
        """Filters for the mixture that give what these give for the remainder (`eq:bdstep3`)."""
        return self.mixture.kernels.multiply(self.projections.mH, filters)


def _complement(w: Tensor) -> Tensor:
    """E, whose orthonormal rows are orthogonal to w: a Householder reflection less one row.

    The paper leaves E open. Dropping a fixed channel would lose rank where w has a zero.
    """
    w = w * (real_inner(w, w) + epsilon(w) ** 2).rsqrt()
    first = w[..., :1]
    normal = torch.cat([first + torch.where(first == 0, 1, first.sgn()), w[..., 1:]], -1)
    reflection = outer(divide(normal, real_inner(normal, normal)), normal)
    return (identity_like(reflection) - 2 * reflection)[..., 1:, :]
