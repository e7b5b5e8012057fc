"""The methods that the paper compares with."""

import torch
from torch import Tensor

from torchdiva import FastDIVA
from torchdiva.functional.common.layout import flatten_batch
from torchdiva.functional.common.statistics import Mixture, covariances_with_noise, variance
from torchdiva.kernels import ops
from torchdiva.kernels.blocks import Blocks


def fastica(num_sources: int, num_iterations: int, scheme: str = "symmetric") -> FastDIVA:
    """FastICA for one bin and FastIVA for several: FastDIVA with one block (Section III-F)."""
    return FastDIVA.published(num_sources, 1, num_iterations, scheme, scaling="unit")


def bogive_w(
    spec: Tensor,
    init: Tensor,
    num_blocks: int,
    *,
    num_iterations: int = 1000,
    step: float = 0.1,
    tolerance: float = 1e-4,
) -> tuple[Tensor, Tensor]:
    """Gradient ascent on equation 43, without whitening, until its norm is below `tolerance`.

    `spec` and `init` are as for the layer, with one batch axis and one source. The results are the
    separating vectors, shaped as `init`, and the iterations of each item.
    """
    mixture = _measure(spec, num_blocks)
    w = mixture.normalize(init.to(mixture.x.dtype)[:, :, :, None])
    counts = torch.zeros(len(w), dtype=torch.long, device=w.device)
    for _ in range(num_iterations):
        gradient = _gradient(mixture, w)[0]
        active = (gradient.norm(dim=-1) >= tolerance).flatten(1).any(1)
        if not active.any():
            break
        w = mixture.normalize(w + step * gradient * active[:, None, None, None, None])
        counts += active
    return w[:, :, :, 0] if spec.is_complex() else w[:, :, :, 0].real, counts


def quickive2(
    spec: Tensor, init: Tensor, num_blocks: int, *, num_iterations: int, tolerance: float
) -> tuple[Tensor, Tensor]:
    """A reconstruction, since the paper does not define it. For complex data, and as `bogive_w`.

    It is Newton's method on equation 43 with the mixing vectors held fixed, so that
    H = −⟨Ê[(∂φ/∂s*) x xᴴ] / (νσₜ²)⟩ₜ. It stops by FastDIVA's rule.
    """
    if not spec.is_complex():
        raise TypeError(f"Expected complex data, found {spec.dtype}.")
    mixture = _measure(spec, num_blocks)
    blocks, x = mixture.blocks, mixture.x
    w = mixture.normalize(init.to(x.dtype)[:, :, :, None])
    counts = torch.zeros(len(w), dtype=torch.long, device=w.device)
    active = counts == 0
    for _ in range(num_iterations):
        gradient, power, scale = _gradient(mixture, w)
        slopes = _score_weights(power) * (1 - power * _score_weights(power))
        curvature = ops.average(ops.covariance(x, slopes, blocks), blocks, scale)
        stepped = mixture.normalize(w + torch.linalg.solve(curvature, gradient[..., None])[..., 0])
        likeness = (stepped.conj() * ops.multiply(mixture.covariance, w)).sum(-1).abs()
        w, counts = torch.where(active[:, None, None, None, None], stepped, w), counts + active
        active &= (1 - likeness >= tolerance).flatten(1).any(1)
        if not active.any():
            break
    return w[:, :, :, 0], counts


def _gradient(mixture: Mixture, w: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """∇ (equation 43), the output's power at unit variance in each block, and 1 / (νσₜ²)."""
    blocks, variances = mixture.blocks, variance(w, mixture.covariances)
    power = ops.power(w * variances.rsqrt(), mixture.x, blocks)
    weighted = ops.covariance(mixture.x, _score_weights(power), blocks)
    scale = 1 / variance(w, weighted)
    c_bar = ops.average(mixture.covariances, blocks, 1 / variances)
    return ops.multiply(c_bar - ops.average(weighted, blocks, scale), w), power, scale


def _score_weights(power: Tensor) -> Tensor:
    """φ / s* (equation 93)."""
    return 1 / (1 + power.sum(2, keepdim=True))


def _measure(spec: Tensor, num_blocks: int) -> Mixture:
    x, frames = flatten_batch(spec), spec.shape[-1]
    lengths = torch.full((len(x),), frames, device=x.device)
    blocks = Blocks.by_count(lengths, x, num_blocks)
    statistics = covariances_with_noise(x, blocks, torch.zeros_like)
    return Mixture(x, *statistics, blocks, not spec.is_complex())
