"""What known mixing vectors say about a mixture (Section III-D)."""

import torch
from torch import Tensor

from torchdiva.functional.common.algebra import divide, epsilon, real_inner, rows_as_filters, trace
from torchdiva.functional.common.statistics import scaled_covariance
from torchdiva.functional.spatial.parameters import LIKENESS
from torchdiva.kernels import ops
from torchdiva.kernels.blocks import Blocks
from torchdiva.kernels.numerics import identity_like


def lcmp(x: Tensor, blocks: Blocks, mixing: Tensor, loading: float) -> Tensor:
    """R⁻¹Λ (ΛᴴR⁻¹Λ)⁻¹ 1 (equation 18), with one block. For one mixing vector it is equation 16."""
    constraints = mixing.mT[:, :, :, None]
    covariance = scaled_covariance(x, blocks, ops.peak(x, blocks))
    steered = ops.solve(_loaded(covariance, loading), constraints)
    gram = constraints.mH @ steered
    # Constraints that are equal, or too many, are met in the least-squares sense.
    ridge = 64 * epsilon(x) * trace(gram) + torch.finfo(x.dtype).tiny ** 0.5
    gram = gram + ridge[..., None] * identity_like(gram)
    return (steered @ ops.solve(gram, torch.ones_like(gram[..., :1])))[..., 0]


@torch.no_grad()
def likeness(x: Tensor, blocks: Blocks, mixing: Tensor, loading: float) -> Tensor:
    """A mask that is high where more of the whitened signal than usual lies along aᵗ."""
    peak = ops.peak(x, blocks)
    covariance, peak = scaled_covariance(x, blocks, peak), peak[:, None, None, None, None]
    level = (trace(covariance) + epsilon(x) ** 2).rsqrt()
    whitener = ops.whitener(_loaded(covariance, loading))[1]
    white = ops.project(divide(rows_as_filters(whitener) * level, peak), x, blocks)
    largest = mixing.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(x.dtype).tiny)
    direction = ops.multiply(whitener, divide(mixing, largest))
    direction = direction * (real_inner(direction, direction) + epsilon(x) ** 2).rsqrt()
    along, total = ops.power(direction, white, blocks), white.abs().square().sum(1, keepdim=True)

    def unusual(part: Tensor, whole: Tensor) -> Tensor:
        return _standardized(part / (whole + epsilon(x) ** 2), blocks)

    in_band = unusual(_in_band(along), _in_band(total))
    return (unusual(along, total) + LIKENESS.band_weight * in_band).sigmoid()


@torch.no_grad()
def dominant_direction(x: Tensor, blocks: Blocks) -> Tensor:
    """The mixing vector of the loudest sound: each bin's principal eigenvector."""
    covariance = _loaded(scaled_covariance(x, blocks, ops.peak(x, blocks)), 0)
    loudest = covariance.diagonal(dim1=-2, dim2=-1).real.argmax(-1, keepdim=True)
    start = torch.arange(x.shape[1], device=x.device) == loudest
    return ops.power_steps(covariance, start.to(x.dtype), LIKENESS.principal_steps)


def _loaded(covariance: Tensor, loading: float) -> Tensor:
    """At a mean power of one, which changes no beamformer."""
    channels, tiny = covariance.shape[-1], epsilon(covariance)
    covariance = divide(covariance, (trace(covariance) / channels + tiny**2)[..., None])
    return covariance + (loading + channels * tiny) * identity_like(covariance)


def _in_band(power: Tensor) -> Tensor:
    bins = torch.arange(power.shape[-2], device=power.device)
    is_near = (bins - bins[:, None]).abs() <= LIKENESS.band_reach * len(bins)
    return is_near.to(power.dtype) @ power


def _standardized(signal: Tensor, blocks: Blocks) -> Tensor:
    """Zero mean and unit variance over the valid frames, for a signal that is zero in the rest."""
    frames = blocks.lengths.clamp_min(1)[:, None, None, None]
    signal = (signal - signal.sum(-1, keepdim=True) / frames) * blocks.valid
    return signal * (signal.square().sum(-1, keepdim=True) / frames + epsilon(signal)).rsqrt()
