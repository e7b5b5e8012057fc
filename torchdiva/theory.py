"""How much interference one-unit FastDIVA leaves (Section IV). All results are linear."""

import torch
from torch import Tensor

from torchdiva import checks, precision
from torchdiva.beamformer import Beamformer, flatten_batch
from torchdiva.functional import weighting
from torchdiva.functional.algebra import divide, epsilon, select, trace
from torchdiva.functional.context import Reference, describe
from torchdiva.functional.extraction import observe, starts_from
from torchdiva.functional.mixture import Mixture
from torchdiva.functional.subtraction import Subtraction
from torchdiva.kernels.linalg import identity_like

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
    """The mean ISR of `eq:finalISR`, (...), for blocks of equal length.

    Args:
        background: C_z, the covariance of all but the source, (..., block, d − 1, d − 1).
        variance: σ², the source's. Like the three below, it is a number or (..., block).
        nu: E[φ s̄], for the score φ of the source s̄ at unit variance.
        rho: E[∂φ/∂s̄*].
        phi: E[|φ|²].
        num_samples: N, of all blocks together.

    Example:
        >>> asymptotic_isr(torch.eye(5)[None], 1.0, nu=1.0, rho=3.0, phi=3.0, num_samples=100)
        tensor(0.0250)
    """
    if background.ndim < 3 or background.shape[-1] != background.shape[-2]:
        raise ValueError(
            f"Expected background of shape (..., block, d − 1, d − 1), found "
            f"{tuple(background.shape)}."
        )
    statistics = (torch.as_tensor(x).to(background.real) for x in (variance, nu, rho, phi))
    shares = torch.ones_like(background.real[..., 0, 0]) / background.shape[-3]
    isr = _isr_times_samples(background, shares, *statistics)
    return isr / checks.integer("num_samples", num_samples, 1)


def cramer_rao_bound(
    background: Tensor, variance: Tensor | float, *, kappa: Tensor | float, num_samples: int
) -> Tensor:
    """`eq:CRLB`: the ISR with the true score, whose mean square is `kappa`. None can be lower."""
    return asymptotic_isr(
        background, variance, nu=1.0, rho=kappa, phi=kappa, num_samples=num_samples
    )


def estimate_isr(spec: Tensor, beamformer: Beamformer) -> Tensor:
    """`eq:finalISR` from the data that the beamformer was estimated on, (..., source, freq).

    Each source counts as if one-unit FastDIVA had converged to it, with no mask, and before any
    Wiener filter. Noise that no filter can cancel is not included. The estimate is too low for a
    source model without a `slope`, and for all but the first source of block deflation.
    """
    checks.signal("spec", spec, ("channel", "freq", "frame"))
    beamformer._check_input(spec, beamformer._output)
    solver, kernels = beamformer._solver, beamformer._output.kernels
    if spec.shape[-3] == 1:
        return torch.zeros_like(beamformer.next_init.real[..., 0])
    with precision.full(spec.device):
        x, health = beamformer._output.repaired(spec), beamformer.health.flattened()
        mixture, basis = observe(x, kernels, kernels.peak(x), health, solver)
        reference = select(basis.microphones, health.order[:, :1], 1)
        w = flatten_batch(beamformer.next_init).to(mixture.x.dtype)[:, :, :, None]
        w = mixture.normalize(starts_from(w, basis, reference))
        variance = mixture.variance(w, mixture.covariances) + epsilon(w)
        unit = w * variance.rsqrt() if solver.tuning.per_block_score else w
        power = kernels.power(unit, mixture.x)
        context = describe(mixture, w, Reference.of(mixture, reference))
        weights, rho = weighting.ask(mixture, power, context, solver.source_model, with_slope=True)
        level = mixture.kernels.mean(power) + epsilon(w)
        nu, phi = (mixture.kernels.mean(weights**order * power) / level for order in (1, 2))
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
