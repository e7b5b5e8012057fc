"""The change of basis in which the solver works.

The algorithm gives the same signals in any basis, but the covariance of close microphones is too
ill-conditioned for single precision. Since the basis does not affect the result, it is a constant
to autograd, and it need not be accurate.
"""

from dataclasses import dataclass

from torch import Tensor

from torchdiva.functional.algebra import epsilon, rows_as_filters, trace
from torchdiva.functional.kernels import Kernels
from torchdiva.functional.mixture import Mixture, statistics
from torchdiva.functional.shortcuts import shortcut

# In units of the rounding error, and relative to the trace: enough to keep the factor well defined.
WHITENING_FLOOR = 64


@dataclass(frozen=True)
class Basis:
    """x = peak · L x̃, where x is what the microphones hear and x̃ is nearly white.

    Attributes:
        peak: Each item's largest value, shaped as scalars.
        lower: L.
        inverse: L⁻¹.
        microphones: The filters that give x / peak from x̃, with one source for each channel.
    """

    peak: Tensor
    lower: Tensor
    inverse: Tensor
    microphones: Tensor
    kernels: Kernels

    def whiten_filters(self, filters: Tensor) -> Tensor:
        """The filters that do to x̃ what these do to x / peak."""
        return self.kernels.multiply(self.lower.mH, filters)

    def restore_filters(self, filters: Tensor) -> Tensor:
        """The filters that do to x / peak what these do to x̃."""
        return self.kernels.multiply(self.inverse.mH, filters)

    def restore_mixing(self, mixing: Tensor) -> Tensor:
        """Mixing vectors of x̃ as those of x / peak."""
        return self.kernels.multiply(self.lower, mixing)


def whiten(
    x: Tensor,
    kernels: Kernels,
    peak: Tensor,
    loading: float,
    is_real: bool,
    counted: Tensor | None = None,
) -> tuple[Mixture, Basis]:
    """Change the basis, and imagine white noise at `loading` times each bin's total power.

    Frames that are not `counted`, (batch, 1, 1, frame), become zero.
    """
    basis = _find_basis(x.detach(), kernels, peak, None if counted is None else counted[:, 0, 0])
    factors, loading = (basis.lower, basis.inverse, basis.peak), max(loading, epsilon(peak))
    return Mixture(*change_basis(kernels, x, *factors, counted, loading), kernels, is_real), basis


@shortcut
def change_basis(
    kernels: Kernels,
    x: Tensor,
    lower: Tensor,
    inverse: Tensor,
    peak: Tensor,
    counted: Tensor | None,
    loading: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """x̃ = L⁻¹x / peak, and its statistics as `Mixture` has them."""
    whitened = kernels.project(rows_as_filters(inverse) * peak.reciprocal(), x)
    if counted is not None:
        whitened.masked_fill_(~counted, 0)

    def noise_for(covariance: Tensor) -> Tensor:
        power = kernels.quadratic(covariance, rows_as_filters(lower)).sum(1, keepdim=True)
        level = _floor(power.clamp_min(0), loading)
        return level[..., None] * kernels.multiply(inverse, inverse.mH)

    return whitened, *statistics(kernels, whitened, noise_for)


def scaled_covariance(
    x: Tensor, kernels: Kernels, peak: Tensor, weights: Tensor | None = None
) -> Tensor:
    """The covariance of x / peak over all frames, which may have (batch, frame) `weights`."""
    # Dividing once before the product and once after keeps the squares in range.
    scale = peak.reciprocal()[:, None]
    weights = scale.expand(-1, x.shape[-1]) if weights is None else scale * weights
    covariance = kernels.overall_covariance(x, weights[:, None, None])
    return covariance * scale[..., None, None, None, None]


def _find_basis(x: Tensor, kernels: Kernels, peak: Tensor, counted: Tensor | None) -> Basis:
    covariance = scaled_covariance(x, kernels, peak, counted)
    floor = _floor(trace(covariance), WHITENING_FLOOR * epsilon(peak))
    covariance.diagonal(dim1=-2, dim2=-1).real.add_(floor)
    lower, inverse = kernels.whitener(covariance)
    return Basis(peak[:, None, None, None, None], lower, inverse, rows_as_filters(lower), kernels)


def _floor(power: Tensor, share: float) -> Tensor:
    """A share of a bin's power; in a bin with none, the rounding error of the item's peak."""
    return share * power + epsilon(power) ** 2
