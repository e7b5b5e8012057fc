"""The loops that take over whole steps on the CPU. Each step is defined by its namesake."""

import torch
from torch import Tensor

from torchdiva.kernels import (
    balance_loops,
    block_loops,
    covariance_loops,
    fused,
    level_loops,
    matrix_loops,
    memory,
    network_loops,
    plain,
    threads,
    tiles,
    whitening_loops,
    wiener_loops,
)
from torchdiva.kernels.launching import array, bits_of, rows, run, run_into, run_tiled

Tensors = tuple[Tensor, ...]


def loudness(x: Tensor, edges: Tensor) -> tuple[Tensor, Tensor]:
    (batch, channels, _, frames), real = x.shape, x.dtype.to_real()
    peaks = memory.empty((batch, channels), real)
    least, bits = plain.least_scale(real), bits_of(x)
    operands = peaks, peaks.view(bits.dtype), bits, x, edges, least
    energy = run(level_loops.loudness, (batch, channels, frames), real, channels, *operands)
    peak = plain.safe_to_divide_by(peaks.amax(1))
    return peak, energy.mul_((peaks.clamp_min_(least) / peak[:, None]).square_()[..., None])


def change_basis(
    x: Tensor,
    lower: Tensor,
    inverse: Tensor,
    peak: Tensor,
    counted: Tensor | None,
    loading: float,
    edges: Tensor,
) -> Tensors:
    batch, channels, bins, _ = x.shape
    noise, covariances, covariance = (
        memory.empty((batch, 1, bins, blocks, channels, channels), x.dtype)
        for blocks in (1, edges.shape[1] - 1, 1)
    )
    floors = loading, plain.least_form(x.dtype)
    results = noise, covariances, *map(rows, (noise, covariances, covariance))
    operands = *results, inverse, x, _gains(x, peak, counted), floors, edges
    whitened = run(whitening_loops.change_basis, x.shape, x.dtype, bins, *operands)
    return whitened, noise, covariances, covariance


def change_basis_backward(
    gradients: Tensors,
    outputs: Tensors,
    x: Tensor,
    lower: Tensor,
    inverse: Tensor,
    peak: Tensor,
    counted: Tensor | None,
    loading: float,
    edges: Tensor,
) -> Tensors:
    """With M for what is measured of x̃, Cᵗ = Mᵗ + N and R = ⟨Mᵗ⟩ₜ + N.

    The noise is N = (loading · tr(L ⟨Mᵗ⟩ₜ Lᴴ) + least) L⁻¹L⁻ᴴ, and the basis is a constant.
    """
    for_whitened, for_noise, for_each, for_overall = gradients
    sizes = edges.diff().to(peak.dtype)[:, None, None].expand(for_each.shape[:4])
    for_all_noise = for_noise + for_overall + fused.combine(for_each, sizes.sign())
    overlaps = fused.multiply(inverse, inverse.mH).conj() * for_all_noise
    for_trace = loading * overlaps.real.sum((4, 5), keepdim=True)
    for_mean = for_overall + for_trace * fused.multiply(lower.mH, lower)
    shares = sizes / sizes.sum(3, keepdim=True).clamp_min(1)
    for_measured = fused.add_scaled(for_each, shares, for_mean)
    operands = for_whitened, for_measured, outputs[0], inverse, _gains(x, peak, counted), edges
    return (run(whitening_loops.change_basis_backward, x.shape, x.dtype, x.shape[2], *operands),)


def _gains(x: Tensor, peak: Tensor, counted: Tensor | None) -> Tensor:
    """(batch, frame)."""
    gains = peak.reciprocal().view(-1, 1).expand(-1, x.shape[3])
    return gains if counted is None else gains * counted[:, 0, 0]


def image_at(covariances: Tensor, w: Tensor, microphone: Tensor, edges: Tensor) -> Tensor:
    shape = (*w.shape[:3], *covariances.shape[3:5])
    return run_tiled(matrix_loops.image_at, shape, w.dtype, covariances, w, microphone)


def leap(
    x: Tensor,
    noise: Tensor,
    covariances: Tensor,
    covariance: Tensor,
    weights: Tensor,
    rho: Tensor,
    w: Tensor,
    variances: Tensor | None,
    shares: Tensor,
    floor: float,
    count: int,
    edges: Tensor,
) -> Tensor:
    """Several loops in one launch, since on the scouts a launch takes as long as a loop."""
    batch, sources, bins = w.shape[:3]
    out = memory.empty_array(w.shape, w.dtype)
    weighted = memory.empty_array((batch, sources, *covariances.shape[2:]), w.dtype)
    bars = memory.empty_array((2, batch, sources, *covariance.shape[2:]), w.dtype)
    # Cᵗ, Vᵗ, C̄, V̄ and R, as `tiles` lays them out.
    c, v, c_bar, v_bar, r = map(rows, (covariances, weighted, *bars, covariance))
    start, result, least = rows(w), rows(out), plain.least_form(w.dtype)

    signals = *map(array, (x, weights, edges, rho.clamp_min(0)[..., 0])), rows(noise)
    balancing = array(shares.flatten(1)), (floor, least)
    stepping = count, plain.margin(w.dtype), least
    if variances is not None:
        c_gains, v_gains = (
            array(gains[..., 0].expand(weighted.shape[:4]))
            for gains in (variances.reciprocal() * shares, shares)
        )

    def chain(first: int, last: int, *_: object) -> None:
        covariance_loops.covariance(*tiles.bins_of((first, last), bins), weighted, *signals, v)
        vectors = start
        if variances is not None:
            block_loops.combine(first, last, c_bar, c, c_gains)
            block_loops.combine(first, last, v_bar, v, v_gains)
            matrix_loops.unit_steps(first, last, result, v_bar, c_bar, r, start, *stepping)
            vectors = result
        balance_loops.balance(first, last, c_bar, c, vectors, *balancing)
        balance_loops.balance(first, last, v_bar, v, vectors, *balancing)
        matrix_loops.unit_steps(first, last, result, v_bar, c_bar, r, vectors, *stepping)

    threads.run(chain, batch * tiles.count(bins), signals[0], c, v)
    return torch.from_numpy(out)


def blind_correlation(x: Tensor, image: Tensor, whole: Tensor, edges: Tensor) -> Tensor:
    operands = x, image, whole, plain.FAINT, edges
    return run(wiener_loops.blind_correlation, image.shape, x.dtype, x.shape[2], *operands)


def blind_correlation_backward(
    gradients: Tensors, _: Tensors, x: Tensor, image: Tensor, whole: Tensor, edges: Tensor
) -> Tensors:
    for_image, for_whole = (memory.empty(image.shape, x.dtype) for _ in range(2))
    operands = for_image, for_whole, *gradients, x, image, whole, plain.FAINT, edges
    for_x = run(wiener_loops.blind_correlation_backward, x.shape, x.dtype, x.shape[2], *operands)
    return for_x, for_image, for_whole.sum_to_size(whole.shape)


def modulate(spread: Tensor, terms: Tensor, one: Tensor, other: Tensor) -> Tensor:
    below = (spread > 0).int().argmax(1, keepdim=True).clamp_max(spread.shape[1] - 2)
    weights = spread.gather(1, below + torch.arange(2, device=below.device))
    signals = one.flatten(0, -3), other.flatten(0, -3)
    operands = terms.flatten(0, -4), *signals, below[:, 0], weights
    out = run(network_loops.modulate, signals[0].shape, one.dtype, len(spread), *operands)
    return out.view(one.shape)


def activate(
    hidden: Tensor, valid: Tensor, norm: tuple[Tensor, Tensor, float], band_weights: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    batch, bands, frames, width = hidden.shape
    sums = hidden.new_empty(batch, frames, width), hidden.new_empty(batch, bands, 1, width)
    operands = *sums, hidden, valid[:, 0, :, 0], band_weights, *norm
    return run(network_loops.activate, hidden.shape, hidden.dtype, 1, *operands), *sums


def merge(total: Tensor, hidden: Tensor, by_frame: Tensor, by_band: Tensor) -> Tensor:
    run_into(total, network_loops.merge, hidden.shape[1], hidden, by_frame, by_band)
    return total
