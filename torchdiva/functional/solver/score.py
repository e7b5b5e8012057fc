"""The score φ = s̄* r, whose weights r mark where a source is absent.

All that the Newton step needs of it is Vᵗ = Ê[r x xᴴ] and ρₜ.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdiva.functional.common.algebra import epsilon
from torchdiva.functional.common.context import Context, Reference, describe
from torchdiva.functional.common.images import powers, smoothed_image
from torchdiva.functional.common.settings import SolverSettings
from torchdiva.functional.common.statistics import Mixture, variance
from torchdiva.functional.solver.parameters import ITERATIONS
from torchdiva.kernels import ops
from torchdiva.kernels.blocks import Blocks


@dataclass(frozen=True)
class Score:
    """Vᵗ, and ρₜ (equation 35), which is also the weight of the diagonal loading in it."""

    covariances: Tensor
    rho: Tensor

    @staticmethod
    def of(mixture: Mixture, weights: Tensor, rho: Tensor) -> "Score":
        measured = ops.covariance(mixture.x, weights, mixture.blocks)
        return Score(ops.add_scaled(measured, rho.clamp_min(0), mixture.noise), rho)


def score_by_mask(mixture: Mixture, mask: Tensor) -> Score:
    """A mask says where the source is absent, which is what a source model tries to guess."""
    weights = _absence(mask)
    return Score.of(mixture, weights, ops.block_mean(weights, mixture.blocks))


def score_by_model(
    mixture: Mixture, reference: Reference, w: Tensor, settings: SolverSettings, *, with_slope: bool
) -> Score:
    """Only the paper's Hessian needs the model's slope in ρ."""
    power, context = model_inputs(mixture, reference, w, settings)
    weights, rho = model_weights(mixture, power, context, settings, with_slope=with_slope)
    return Score.of(mixture, weights, rho)


def model_inputs(
    mixture: Mixture, reference: Reference, w: Tensor, settings: SolverSettings
) -> tuple[Tensor, Context]:
    """|s̄|², as the source model sees it (equation 10), and its context."""
    context, scaled = describe(mixture, reference, w), w
    if settings.tuning.per_block_score:
        scaled = w * block_variances(w, mixture.covariances, mixture.blocks, settings).rsqrt()
    if not hasattr(settings.source_model, "presence"):
        return ops.power(scaled, mixture.x, mixture.blocks), context
    # Such a model will ask for the split, which the same pass over the data can give.
    image = smoothed_image(mixture, w, reference.unit)
    power, source, rest = powers(mixture.x, mixture.blocks, scaled, image, reference.unit - image)
    return power, replace(context, split=lambda: (source, rest))


def model_weights(
    mixture: Mixture,
    power: Tensor,
    context: Context,
    settings: SolverSettings,
    *,
    with_slope: bool = False,
) -> tuple[Tensor, Tensor]:
    """The weights r that the source model gives the outputs' power, and ρₜ (equation 35)."""
    model = settings.source_model
    weights = model(power, context)
    if weights.shape not in (power.shape, (*power.shape[:2], 1, power.shape[3])):
        raise ValueError(
            f"Expected the source model to return the shape {tuple(power.shape)}, or that with "
            f"one bin, found {tuple(weights.shape)}."
        )
    weights = weights.to(power.dtype)
    weights = torch.clamp_min(weights, epsilon(power) ** 2, out=ops.spare(weights))
    steered = weights if settings.pilot is None else weights * _absence(settings.pilot)
    # Empty frames look like deep pauses, and would give the loading their weight.
    counted = steered if mixture.counted is None else torch.where(mixture.counted, steered, 1)
    rho = ops.block_mean(counted, mixture.blocks)
    if with_slope and (slope := getattr(model, "slope", None)):
        slopes = slope(power, weights, context)
        slopes = slopes if settings.pilot is None else slopes * _absence(settings.pilot)
        curvature = ops.block_mean(slopes * power, mixture.blocks)
        rho = rho + (2 if mixture.is_real else 1) * curvature
    return steered, rho


def block_variances(
    w: Tensor, covariances: Tensor, blocks: Blocks, settings: SolverSettings
) -> Tensor:
    """σₜ², safe to divide by."""
    return ops.floored(variance(w, covariances), blocks, variance_floor(w, settings))


def variance_floor(like: Tensor, settings: SolverSettings) -> float:
    return settings.tuning.variance_floor + epsilon(like)


def _absence(mask: Tensor) -> Tensor:
    return 1 + ITERATIONS.mask_floor - mask
