"""The weights r that mark where a source is absent, and the statistics that they give.

The score is φ = s̄* r, so that all the paper needs of it is Vᵗ = Ê[r x xᴴ] and ρₜ.
"""

from dataclasses import dataclass

from torch import Tensor, nn

from torchdiva.functional.algebra import epsilon
from torchdiva.functional.context import Context
from torchdiva.functional.mixture import Mixture

# The weight of a frame that a mask gives wholly to the source, so that Vᵗ is never empty.
MASK_FLOOR = 0.01


@dataclass(frozen=True)
class Weighting:
    """Vᵗ, and ρₜ (`eq:rho`), which is the weight of the mixture's imagined noise in it."""

    covariances: Tensor
    rho: Tensor

    @staticmethod
    def of(mixture: Mixture, weights: Tensor, rho: Tensor) -> "Weighting":
        measured = mixture.kernels.covariance(mixture.x, weights)
        return Weighting(mixture.kernels.add_scaled(measured, rho.clamp_min(0), mixture.noise), rho)


def weigh_by_mask(mixture: Mixture, mask: Tensor) -> Weighting:
    """A mask says where the source is absent, which is what a source model tries to guess."""
    weights = 1 + MASK_FLOOR - mask
    return Weighting.of(mixture, weights, mixture.kernels.mean(weights))


def weigh_by_model(
    mixture: Mixture, power: Tensor, context: Context, model: nn.Module, *, with_slope: bool
) -> Weighting:
    """Only the paper's Hessian needs the model's slope in ρ."""
    return Weighting.of(mixture, *ask(mixture, power, context, model, with_slope=with_slope))


def ask(
    mixture: Mixture, power: Tensor, context: Context, model: nn.Module, *, with_slope: bool
) -> tuple[Tensor, Tensor]:
    """The weights r that the model gives the power |s̄|², and ρₜ (`eq:rho`)."""
    weights = model(power, context)
    if weights.shape not in (power.shape, (*power.shape[:2], 1, power.shape[3])):
        raise ValueError(
            f"Expected the source model to return the shape {tuple(power.shape)}, or that with "
            f"one bin, found {tuple(weights.shape)}."
        )
    weights = weights.to(power.dtype).clamp_min(epsilon(power) ** 2)
    # Empty frames look like deep pauses, and would give the imagined noise their weight.
    counted = mixture.counted
    rho = mixture.kernels.mean(weights if counted is None else weights.where(counted, 1))
    slope = getattr(model, "slope", None)
    if with_slope and slope is not None:
        curvature = mixture.kernels.mean(slope(power, weights, context) * power)
        rho = rho + (2 if mixture.is_real else 1) * curvature
    return weights, rho
