"""The composite operators on the CPU, each defined by its namesake that is marked `composite`."""

import math
from typing import Any

from torch import Tensor

from torchdiva.kernels import numerics
from torchdiva.kernels.blocks import Blocks
from torchdiva.kernels.cpu import (
    band_loops,
    memory,
    network_loops,
    operators,
    tiles,
    whitening_loops,
    wiener_loops,
    wpe_loops,
)
from torchdiva.kernels.cpu.launching import dense, rows, run

Tensors = tuple[Tensor, ...]


def subtract_late(
    target: Tensor,
    gains: Tensor,
    x: Tensor,
    scales: Tensor,
    taps: Tensor,
    blocks: Blocks,
    iterations: int,
    floor: float,
    loading: float,
) -> Tensor:
    batch, channels, bins, frames = x.shape
    margin = numerics.margin(x.dtype)
    floors = floor, numerics.least_form(x.dtype)
    loads = loading - margin[0], numerics.IDLE_LOAD
    signals = target, gains.expand(batch, channels, frames), x, scales
    operands = *signals, taps, blocks.lengths, iterations, floors, loads, margin
    return run(wpe_loops.subtract_late, x.shape, x.dtype, tiles.count(bins), *operands)


def whiten_with_statistics(
    x: Tensor,
    lower: Tensor,
    inverse: Tensor,
    peak: Tensor,
    counted: Tensor | None,
    loading: float,
    blocks: Blocks,
) -> Tensors:
    batch, channels, bins, _ = x.shape
    noise, covariances, covariance = (
        memory.empty((batch, 1, bins, count, channels, channels), x.dtype)
        for count in (1, blocks.edges.shape[1] - 1, 1)
    )
    floors = loading, numerics.least_form(x.dtype)
    results = noise, covariances, *map(rows, (noise, covariances, covariance))
    operands = *results, inverse, x, _gains(x, peak, counted), floors, blocks.edges
    whitened = run(whitening_loops.whiten_with_statistics, x.shape, x.dtype, bins, *operands)
    return whitened, noise, covariances, covariance


def whiten_with_statistics_backward(
    needs: Any,
    gradients: Tensors,
    outputs: Tensors,
    x: Tensor,
    lower: Tensor,
    inverse: Tensor,
    peak: Tensor,
    counted: Tensor | None,
    loading: float,
    blocks: Blocks,
) -> Tensors:
    """With M for what is measured of x̃, Cᵗ = Mᵗ + N and R = ⟨Mᵗ⟩ₜ + N.

    The noise is N = (loading · tr(L ⟨Mᵗ⟩ₜ Lᴴ) + least) L⁻¹L⁻ᴴ, and the basis is a constant.
    """
    for_whitened, for_noise, for_each, for_overall = gradients
    edges = blocks.edges
    sizes = edges.diff().to(peak.dtype)[:, None, None].expand(for_each.shape[:4])
    for_all_noise = for_noise + for_overall + operators.combine(for_each, sizes.sign())
    overlaps = operators.multiply(inverse, inverse.mH).conj() * for_all_noise
    for_trace = loading * overlaps.real.sum((4, 5), keepdim=True)
    for_mean = for_overall + for_trace * operators.multiply(lower.mH, lower)
    shares = sizes / sizes.sum(3, keepdim=True).clamp_min(1)
    for_measured = operators.add_scaled(for_each, shares, for_mean)
    operands = for_whitened, for_measured, outputs[0], inverse, _gains(x, peak, counted), edges
    return (
        run(
            whitening_loops.whiten_with_statistics_backward, x.shape, x.dtype, x.shape[2], *operands
        ),
    )


def _gains(x: Tensor, peak: Tensor, counted: Tensor | None) -> Tensor:
    """(batch, frame)."""
    gains = peak.reciprocal().view(-1, 1).expand(-1, x.shape[3])
    return gains if counted is None else gains * counted[:, 0, 0]


def wiener_correlation(
    x: Tensor, image: Tensor, whole: Tensor, blocks: Blocks, floor: float
) -> Tensor:
    operands = x, image, whole, floor, blocks.edges
    return run(wiener_loops.wiener_correlation, image.shape, x.dtype, x.shape[2], *operands)


def wiener_correlation_backward(
    needs: Any,
    gradients: Tensors,
    _: Tensors,
    x: Tensor,
    image: Tensor,
    whole: Tensor,
    blocks: Blocks,
    floor: float,
) -> Tensors:
    for_image, for_whole = (memory.empty(image.shape, x.dtype) for _ in range(2))
    operands = for_image, for_whole, *gradients, x, image, whole, floor, blocks.edges
    for_x = run(wiener_loops.wiener_correlation_backward, x.shape, x.dtype, x.shape[2], *operands)
    return for_x, for_image, for_whole.sum_to_size(whole.shape)


def summarize(shares: Tensor, source: Tensor, rest: Tensor, floor: float) -> Tensors:
    *batch, _, frames = source.shape
    levels = [memory.empty(source.shape, source.dtype) for _ in range(2)]
    operands = *_items(*levels), shares, *_items(source, rest), floor
    shape, jobs = (math.prod(batch), 5, shares.shape[1], frames), -(-frames // band_loops.STRETCH)
    means = run(band_loops.summarize, shape, source.dtype, jobs, *operands)
    return means.unflatten(0, batch), *levels


def modulate(
    source: Tensor, rest: Tensor, spread: Tensor, summary: Tensor, terms: Tensor
) -> Tensor:
    levels = _items(source, rest)
    operands = *levels, spread, summary.flatten(0, -4), terms.flatten(0, -4)
    found = run(band_loops.modulate, levels[0].shape, source.dtype, len(spread), *operands)
    return found.view(source.shape)


def _items(*signals: Tensor) -> list[Tensor]:
    """With one axis before the bins."""
    return [dense(signal).flatten(0, -3) for signal in signals]


def convolve(
    x: Tensor,
    weight: Tensor,
    dilation: int,
    for_bands: Tensor,
    for_frames: Tensor | None = None,
    skip: Tensor | None = None,
) -> Tensor:
    (batch, bands, frames, _), nothing = x.shape, x.new_empty(0, 0, 0, 0)
    terms = for_bands.expand(batch, bands, 1, -1), for_frames, skip
    added = (nothing if term is None else term.mT for term in terms)
    shape, operands = (batch, bands, len(weight), frames), (weight, min(dilation, frames), *added)
    jobs = -(-bands // network_loops.BANDS)
    return run(network_loops.convolve, shape, x.dtype, jobs, x.mT, *operands).mT


def activate(
    hidden: Tensor, valid: Tensor, band_weights: Tensor, *norm: Tensor | float
) -> tuple[Tensor, Tensor, Tensor]:
    (batch, bands, frames, width), hidden = hidden.shape, hidden.mT
    sums = hidden.new_empty(batch, width, frames), hidden.new_empty(batch, bands, 1, width)
    operands = *sums, hidden, valid[:, 0, :, 0].to(hidden.dtype), band_weights, *norm
    active = run(network_loops.activate, hidden.shape, hidden.dtype, 1, *operands)
    return active.mT, sums[0].mT, sums[1]
