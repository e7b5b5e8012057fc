"""The change of basis in which the solver works.

The algorithm gives the same signals in any basis, but the covariance of close microphones is too
ill-conditioned for single precision. Since the basis does not affect the result, it is a constant
to autograd, and it need not be accurate.
"""

from dataclasses import dataclass

from torch import Tensor

from torchdiva.functional.common.algebra import epsilon, rows_as_filters, select, trace
from torchdiva.functional.common.context import Reference
from torchdiva.functional.common.settings import SolverSettings, Tuning
from torchdiva.functional.common.statistics import (
    Mixture,
    covariances_with_noise,
    scaled_covariance,
)
from torchdiva.functional.preprocessing import dropouts
from torchdiva.functional.preprocessing.channels import Health
from torchdiva.functional.preprocessing.observation import Observation
from torchdiva.functional.preprocessing.rumble import Rumble, find_rumble
from torchdiva.kernels import ops
from torchdiva.kernels.blocks import Blocks
from torchdiva.kernels.numerics import safe_to_divide_by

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

    def whiten_filters(self, filters: Tensor) -> Tensor:
        """The filters that do to x̃ what these do to x / peak."""
        return ops.multiply(self.lower.mH, filters)

    def restore_filters(self, filters: Tensor) -> Tensor:
        """The filters that do to x / peak what these do to x̃."""
        return ops.multiply(self.inverse.mH, filters)

    def restore_mixing(self, mixing: Tensor) -> Tensor:
        """Mixing vectors of x̃ as those of x / peak."""
        return ops.multiply(self.lower, mixing)


@dataclass(frozen=True)
class Whitened:
    """The mixture x̃, with what the later stages need to know of the recording."""

    mixture: Mixture
    basis: Basis
    reference: Reference
    health: Health
    rumble: Rumble | None


def whiten(observation: Observation, settings: SolverSettings) -> Whitened:
    """The whitened mixture, and the reference microphone in it."""
    health, tuning, rumble = observation.health, settings.tuning, None
    mixture, basis = whitened_mixture(observation, tuning, is_real=settings.is_real)
    microphone = select(basis.microphones, health.order[:, :1], 1)
    if _judges_frames(observation, tuning):
        rumble = find_rumble(mixture, microphone, health.with_several, tuning)
    reference = Reference.of(mixture, microphone, rumble.reference_gains if rumble else None)
    return Whitened(mixture, basis, reference, health, rumble)


def whitened_mixture(
    observation: Observation, tuning: Tuning, *, is_real: bool
) -> tuple[Mixture, Basis]:
    """With a robust tuning, the frames that do not count are zero."""
    x, blocks, health = observation.x, observation.blocks, observation.health
    peak, counted = observation.peak, None
    if _judges_frames(observation, tuning):
        peak = safe_to_divide_by(peak * health.amplitude)
        if not ops.is_surely_none(blocks.valid[:, 0, 0] & ~health.counted):
            counted = health.counted[:, None, None]

    basis = _find_basis(x.detach(), blocks, peak, counted)
    factors, loading = (basis.lower, basis.inverse, basis.peak), max(tuning.loading, epsilon(peak))
    measured = whiten_with_statistics(x, *factors, counted, loading, blocks)
    return Mixture(*measured, blocks, is_real, counted), basis


def _judges_frames(observation: Observation, tuning: Tuning) -> bool:
    return tuning.is_robust and dropouts.can_judge_frames(observation.x)


@ops.composite
def whiten_with_statistics(
    x: Tensor,
    lower: Tensor,
    inverse: Tensor,
    peak: Tensor,
    counted: Tensor | None,
    loading: float,
    blocks: Blocks,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """x̃ = L⁻¹x / peak and its statistics, with white noise at `loading` times each bin's power."""
    whitened = ops.project(rows_as_filters(inverse) * peak.reciprocal(), x, blocks)
    if counted is not None:
        whitened = whitened.masked_fill(~counted, 0)

    def noise_for(covariance: Tensor) -> Tensor:
        power = ops.quadratic(covariance, rows_as_filters(lower)).sum(1, keepdim=True)
        level = _floor(power.clamp_min(0), loading)
        return level[..., None] * ops.multiply(inverse, inverse.mH)

    return whitened, *covariances_with_noise(whitened, blocks, noise_for)


def _find_basis(x: Tensor, blocks: Blocks, peak: Tensor, counted: Tensor | None) -> Basis:
    covariance = scaled_covariance(x, blocks, peak, None if counted is None else counted[:, 0, 0])
    floor = _floor(trace(covariance), WHITENING_FLOOR * epsilon(peak))
    covariance.diagonal(dim1=-2, dim2=-1).real.add_(floor)
    lower, inverse = ops.whitener(covariance)
    return Basis(peak[:, None, None, None, None], lower, inverse, rows_as_filters(lower))


def _floor(power: Tensor, share: float) -> Tensor:
    """A share of a bin's power; in a bin with none, the rounding error of the item's peak."""
    return share * power + epsilon(power) ** 2
