"""How much interference FastDIVA leaves when it extracts one source (Section IV of the paper).

All results are interference-to-signal ratios (ISR), and are linear rather than in dB.
"""

import torch
from torch import Tensor

from torchdiva._utils import checks
from torchdiva.functional.common import statistics
from torchdiva.functional.common.algebra import divide, epsilon, trace
from torchdiva.functional.common.layout import flatten_batch
from torchdiva.functional.common.statistics import Mixture
from torchdiva.functional.preprocessing.observation import Observation
from torchdiva.functional.preprocessing.whitening import whiten
from torchdiva.functional.solver import initialization, score
from torchdiva.functional.solver.subtraction import Subtraction
from torchdiva.kernels import backend, ops
from torchdiva.kernels.numerics import identity_like
from torchdiva.nn.beamformer import Beamformer

__all__ = ["asymptotic_isr", "cramer_rao_bound", "estimate_isr"]


def asymptotic_isr(
    background: Tensor,
    variance: Tensor | float,
    *,
    nu: Tensor | float,
    rho: Tensor | float,
    phi: Tensor | float,
    num_samples: int,
) -> Tensor:
    """The mean ISR of equation 89, (...), for blocks of equal length.

    Args:
        background: C_z, the covariance of all but the source, (..., block, d − 1, d − 1).
        variance: σ², the source's. Like the three below, it is a number or (..., block).
        nu: E[φ s̄], for the score φ of the source s̄ at unit variance.
        rho: E[∂φ/∂s̄*].
        phi: E[|φ|²].
        num_samples: N, of all blocks together.

    Examples:
        >>> asymptotic_isr(torch.eye(5)[None], 1.0, nu=1.0, rho=3.0, phi=3.0, num_samples=100)
        tensor(0.0250)
    """
    if background.ndim < 3 or background.shape[-1] != background.shape[-2]:
        raise ValueError(
            f"Expected background of shape (..., block, d − 1, d − 1), found "
            f"{tuple(background.shape)}."
        )
    given = (torch.as_tensor(x).to(background.real) for x in (variance, nu, rho, phi))
    shares = torch.ones_like(background.real[..., 0, 0]) / background.shape[-3]
    isr = _isr_times_samples(background, shares, *given)
    return isr / checks.integer("num_samples", num_samples, 1)


def cramer_rao_bound(
    background: Tensor, variance: Tensor | float, *, kappa: Tensor | float, num_samples: int
) -> Tensor:
    """Equation 92: the ISR with the true score, whose mean square is `kappa`. None can be lower."""
    return asymptotic_isr(
        background, variance, nu=1.0, rho=kappa, phi=kappa, num_samples=num_samples
    )


def estimate_isr(spec: Tensor, beamformer: Beamformer) -> Tensor:
    """Equation 89 from the data that the beamformer was estimated on, (..., source, freq).

    Each source counts as if one-unit FastDIVA had converged to it, with no mask, and before any
    Wiener filter. Noise that no filter can cancel is not included. The estimate is too low for a
    source model without a `slope`, and for all but the first source of block deflation.
    """
    checks.signal("spec", spec, ("channel", "freq", "frame"))
    beamformer._check_input(spec, beamformer._output)
    settings, blocks = beamformer._settings, beamformer._output.blocks
    if spec.shape[-3] == 1:
        return torch.zeros_like(beamformer.next_init.real[..., 0])
    with backend.running(settings.backend, spec.device):
        x, health = beamformer._output.repaired(flatten_batch(spec)), beamformer.health.flattened()
        whitened = whiten(Observation(x, blocks, ops.peak(x, blocks), health, None), settings)
        mixture, reference = whitened.mixture, whitened.reference
        w = flatten_batch(beamformer.next_init).to(x.dtype)[:, :, :, None]
        w = mixture.normalize(initialization.in_basis(w, whitened.basis, reference.microphone))
        variance = statistics.variance(w, mixture.covariances) + epsilon(w)
        power, context = score.model_inputs(mixture, reference, w, settings)
        weights, rho = score.model_weights(mixture, power, context, settings, with_slope=True)
        level = ops.block_mean(power, blocks) + epsilon(w)
        nu, phi = (ops.block_mean(weights**order * power, blocks) / level for order in (1, 2))
        scalars = (mixture.blocks.shares, variance, nu + epsilon(w), rho, phi)
        isr = _isr_times_samples(_background(mixture, w), *(x[..., 0] for x in scalars))
        isr = isr / mixture.blocks.lengths.clamp_min(1)[:, None, None]
    return isr.reshape(*spec.shape[:-3], *isr.shape[1:])


def _background(mixture: Mixture, w: Tensor) -> Tensor:
    """C_z, in a basis that is the same for all blocks."""
    projections = Subtraction.of(mixture, w).projections
    return projections @ mixture.covariances @ projections.mH


def _isr_times_samples(
    background: Tensor, shares: Tensor, variance: Tensor, nu: Tensor, rho: Tensor, phi: Tensor
) -> Tensor:
    def average(coefficients: Tensor) -> Tensor:
        return (background * (shares * coefficients)[..., None, None]).sum(-3)

    curvature = average((nu - rho) / (variance * nu))  # The inverse of `an:R`.
    spread = average((phi - nu**2).clamp_min(0) / (variance * nu**2))
    # For a Gaussian source the curvature is zero, and nothing can be told apart.
    tiny = epsilon(curvature) ** 2 * (1 + trace(curvature).abs())
    gain = torch.linalg.inv_ex(curvature + tiny[..., None] * identity_like(curvature)).inverse
    power = (shares * variance).sum(-1)[..., None, None] + epsilon(curvature) ** 2
    return trace(divide(average(shares.new_ones(())), power) @ gain @ spread @ gain.mH)[..., 0]
