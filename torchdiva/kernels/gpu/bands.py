"""The network's way from the bins to its bands, and back.

A program takes a few frames of one source of one item, and the bins a tile at a time. The map
between bins and bands, (freq, band), is a factor of matrix products.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchdiva.kernels.gpu.launching import (
    LEAST_SIDE,
    Strided,
    count,
    dense,
    kernel,
    launch,
    needed,
    operator,
    padded,
    tile,
)
from torchdiva.kernels.gpu.numbers import product

Tensors = tuple[Tensor, ...]
# More would not fit the shared memory of a consumer card.
MAX_BANDS = 64


def _fits(layout: Tensor, source: Tensor, rest: Tensor) -> bool:
    is_signal = source.ndim == 4 and source.shape == rest.shape
    return is_signal and layout.shape[1] <= MAX_BANDS and not layout.requires_grad


def _launch(function: Any, *inputs: Any, layout: Tensor, like: Tensor, **fixed: Any) -> None:
    """After the inputs, the kernel takes the layout, and the numbers of bands, bins and frames."""
    (bins, bands), frames = layout.shape, like.shape[3]
    shape = {"BINS": tile(LEAST_SIDE, bins), "FRAMES": tile(LEAST_SIDE, frames)}
    shape["BANDS"] = padded(bands, LEAST_SIDE)
    programs = like.shape[:2].numel() * count(frames, shape["FRAMES"])
    launch(function, programs, *inputs, layout, bands, bins, frames, **shape, **fixed)


def _with_step(signal: Tensor) -> tuple[Strided, int]:
    """With the stride of its batch, since one pass gives several powers side by side."""
    signal = signal if signal[0].is_contiguous() else dense(signal)
    return Strided(signal), signal.stride(0)


@triton.jit
def _place(
    bands: tl.int64, frames: tl.int64, BANDS: tl.constexpr, FRAMES: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """This program's row of the signals and its frames. Then its places in a plane of bands."""
    i, spans = tl.program_id(0).to(tl.int64), (frames + FRAMES - 1) // FRAMES
    n, k = i % spans * FRAMES + tl.arange(0, FRAMES)[None, :], tl.arange(0, BANDS)[:, None]
    return i // spans, n, k * frames + n, (k < bands) & (n < frames)


@triton.jit
def _tile_of_bins(
    layout: tl.tensor, first: tl.int64, n: tl.tensor,
    bands: tl.int64, bins: tl.int64, frames: tl.int64, BANDS: tl.constexpr, BINS: tl.constexpr,
) -> tuple[tl.tensor, ...]:  # fmt: skip
    """The layout of the bins from the first on, and their places in a plane of bins."""
    f, k = first + tl.arange(0, BINS)[:, None], tl.arange(0, BANDS)[None, :]
    weights = tl.load(layout + f * bands + k, (f < bins) & (k < bands), 0.0)
    return weights, f * frames + n, (f < bins) & (n < frames)


@operator(covers=lambda shares, source, rest, _: _fits(shares, source, rest))
def summarize(shares: Tensor, source: Tensor, rest: Tensor, floor: float) -> Tensors:
    summary = source.new_empty(*source.shape[:2], 5, shares.shape[1], source.shape[3])
    found = summary, source.new_empty(source.shape), rest.new_empty(rest.shape)
    inputs = *_with_step(source), *_with_step(rest), floor, source.shape[1]
    _launch(_summarize, *found, *inputs, layout=shares, like=source)
    return found


@kernel
def _summarize(
    summary: tl.tensor, source_levels: tl.tensor, rest_levels: tl.tensor,
    source: tl.tensor, source_step: tl.int64, rest: tl.tensor, rest_step: tl.int64,
    floor: tl.float32, sources: tl.int64,
    layout: tl.tensor, bands: tl.int64, bins: tl.int64, frames: tl.int64,
    BANDS: tl.constexpr, BINS: tl.constexpr, FRAMES: tl.constexpr,
) -> None:  # fmt: skip
    row, n, spot, has_spot = _place(bands, frames, BANDS, FRAMES)
    b, within = row // sources, row % sources * bins * frames
    own_level = tl.full((BANDS, FRAMES), 0, tl.float32)
    other_level, own_power, other_power, presence = own_level, own_level, own_level, own_level
    for first in range(0, bins, BINS):
        shares, point, has_point = _tile_of_bins(layout, first, n, bands, bins, frames, BANDS, BINS)
        shares = tl.trans(shares)
        own = tl.load(source + b * source_step + within + point, has_point, 0.0)
        other = tl.load(rest + b * rest_step + within + point, has_point, 0.0)
        one, two = tl.log(own + floor), tl.log(other + floor)
        tl.store(source_levels + row * bins * frames + point, one, has_point)
        tl.store(rest_levels + row * bins * frames + point, two, has_point)
        own_level, other_level = product(shares, one, own_level), product(shares, two, other_level)
        own_power = product(shares, own, own_power)
        other_power = product(shares, other, other_power)
        presence = product(shares, (own + floor) / (own + other + 2 * floor), presence)
    means, plane = summary + row * 5 * bands * frames + spot, bands * frames
    tl.store(means, own_level, has_spot)
    tl.store(means + plane, other_level, has_spot)
    tl.store(means + 2 * plane, tl.log(own_power + floor), has_spot)
    tl.store(means + 3 * plane, tl.log(other_power + floor), has_spot)
    tl.store(means + 4 * plane, presence, has_spot)


@operator()
def summarize_backward(
    needs: Any, gradients: Tensors, outputs: Tensors, shares: Tensor, source: Tensor, *_: Any
) -> tuple[Tensor | None, ...]:
    found = source.new_empty(source.shape), source.new_empty(source.shape)
    _launch(_summary_gradients, *found, *gradients, *outputs, layout=shares, like=source)
    return None, *needed(found, needs[1:])


@kernel
def _summary_gradients(
    for_source: tl.tensor, for_rest: tl.tensor,
    for_summary: tl.tensor, for_source_levels: tl.tensor, for_rest_levels: tl.tensor,
    summary: tl.tensor, source_levels: tl.tensor, rest_levels: tl.tensor,
    layout: tl.tensor, bands: tl.int64, bins: tl.int64, frames: tl.int64,
    BANDS: tl.constexpr, BINS: tl.constexpr, FRAMES: tl.constexpr,
) -> None:  # fmt: skip
    """A level is a logarithm, so its slope is e to the power of minus itself."""
    row, n, spot, has_spot = _place(bands, frames, BANDS, FRAMES)
    spot, plane = row * 5 * bands * frames + spot, bands * frames
    own_level = tl.load(for_summary + spot, has_spot, 0.0)
    other_level = tl.load(for_summary + spot + plane, has_spot, 0.0)
    own_power = tl.load(for_summary + spot + 2 * plane, has_spot, 0.0)
    own_power *= tl.exp(-tl.load(summary + spot + 2 * plane, has_spot, 0.0))
    other_power = tl.load(for_summary + spot + 3 * plane, has_spot, 0.0)
    other_power *= tl.exp(-tl.load(summary + spot + 3 * plane, has_spot, 0.0))
    presence = tl.load(for_summary + spot + 4 * plane, has_spot, 0.0)
    for first in range(0, bins, BINS):
        shares, point, has_point = _tile_of_bins(layout, first, n, bands, bins, frames, BANDS, BINS)
        point += row * bins * frames
        one = tl.load(source_levels + point, has_point, 0.0)
        two = tl.load(rest_levels + point, has_point, 0.0)
        odds = tl.exp(-tl.abs(one - two))
        for_odds = product(shares, presence, tl.full((BINS, FRAMES), 0, tl.float32))
        for_odds *= odds / ((1 + odds) * (1 + odds))
        own = product(
            shares, own_level, tl.load(for_source_levels + point, has_point, 0.0) + for_odds
        )
        other = product(
            shares, other_level, tl.load(for_rest_levels + point, has_point, 0.0) - for_odds
        )
        tl.store(for_source + point, product(shares, own_power, own * tl.exp(-one)), has_point)
        tl.store(for_rest + point, product(shares, other_power, other * tl.exp(-two)), has_point)


@operator(covers=lambda source, rest, spread, *_: _fits(spread, source, rest))
def modulate(
    source: Tensor, rest: Tensor, spread: Tensor, summary: Tensor, terms: Tensor
) -> Tensor:
    return _modulated(None, 0.0, source, rest, spread, summary, terms)


def _has_one_bin(weights: Tensor, _: float, source: Tensor, rest: Tensor, *others: Tensor) -> bool:
    return _fits(others[0], source, rest) and weights.shape == source[:, :, :1].shape


@operator(covers=_has_one_bin)
def reweigh(weights: Tensor, reach: float, *correction: Tensor) -> Tensor:
    return _modulated(weights, reach, *correction)


def _modulated(weights: Tensor | None, reach: float, *correction: Tensor) -> Tensor:
    source, rest, spread, summary, terms = correction
    out = source.new_empty(source.shape)
    inputs = out, source, rest, summary, terms, weights, reach
    _launch(_modulate, *inputs, layout=spread, like=source, REWEIGHS=weights is not None)
    return out


@kernel
def _modulate(
    out: tl.tensor, source: tl.tensor, rest: tl.tensor, summary: tl.tensor, terms: tl.tensor,
    weights: tl.tensor, reach: tl.float32,
    layout: tl.tensor, bands: tl.int64, bins: tl.int64, frames: tl.int64,
    BANDS: tl.constexpr, BINS: tl.constexpr, FRAMES: tl.constexpr, REWEIGHS: tl.constexpr,
) -> None:  # fmt: skip
    row, n, spot, has_spot = _place(bands, frames, BANDS, FRAMES)
    plane = bands * frames
    of_source, of_rest, own, other = _terms(summary, terms, row, plane, spot, has_spot)
    offset = (
        tl.load(terms + row * 3 * plane + spot, has_spot, 0.0) - of_source * own - of_rest * other
    )
    for first in range(0, bins, BINS):
        spread, point, has_point = _tile_of_bins(layout, first, n, bands, bins, frames, BANDS, BINS)
        point, zeros = point + row * bins * frames, tl.full((BINS, FRAMES), 0, tl.float32)
        detail = product(spread, of_source, zeros) * tl.load(source + point, has_point, 0.0)
        detail += product(spread, of_rest, zeros) * tl.load(rest + point, has_point, 0.0)
        found = product(spread, offset, detail)
        if REWEIGHS:
            held = reach * (2 / (1 + tl.exp(-2 / reach * found)) - 1)
            found = tl.load(weights + row * frames + n, n < frames, 0.0) * tl.exp(held)
        tl.store(out + point, found, has_point)


@operator()
def modulate_backward(
    needs: Any, gradients: Tensors, _: Tensors, *inputs: Tensor
) -> tuple[Tensor | None, ...]:
    source, rest, spread, summary, terms = inputs
    for_terms, with_levels = terms.new_empty(terms.shape), needs[0] or needs[1] or needs[3]
    found = [one.new_empty(one.shape if with_levels else 0) for one in (source, rest, summary)]
    operands = for_terms, *found, *gradients, source, rest, summary, terms
    _launch(_modulation_gradients, *operands, layout=spread, like=source, WITH_LEVELS=with_levels)
    return needed((*found[:2], None, found[2], for_terms), needs)


@kernel
def _modulation_gradients(
    for_terms: tl.tensor, for_source: tl.tensor, for_rest: tl.tensor, for_summary: tl.tensor,
    gradient: tl.tensor, source: tl.tensor, rest: tl.tensor, summary: tl.tensor, terms: tl.tensor,
    layout: tl.tensor, bands: tl.int64, bins: tl.int64, frames: tl.int64,
    BANDS: tl.constexpr, BINS: tl.constexpr, FRAMES: tl.constexpr, WITH_LEVELS: tl.constexpr,
) -> None:  # fmt: skip
    row, n, spot, has_spot = _place(bands, frames, BANDS, FRAMES)
    plane = bands * frames
    of_source, of_rest, own, other = _terms(summary, terms, row, plane, spot, has_spot)
    for_offset = tl.full((BANDS, FRAMES), 0, tl.float32)
    for_own, for_other = for_offset, for_offset
    for first in range(0, bins, BINS):
        spread, point, has_point = _tile_of_bins(layout, first, n, bands, bins, frames, BANDS, BINS)
        point += row * bins * frames
        g, gathering = tl.load(gradient + point, has_point, 0.0), tl.trans(spread)
        for_offset = product(gathering, g, for_offset)
        for_own = product(gathering, g * tl.load(source + point, has_point, 0.0), for_own)
        for_other = product(gathering, g * tl.load(rest + point, has_point, 0.0), for_other)
        if WITH_LEVELS:
            zeros = tl.full((BINS, FRAMES), 0, tl.float32)
            tl.store(for_source + point, g * product(spread, of_source, zeros), has_point)
            tl.store(for_rest + point, g * product(spread, of_rest, zeros), has_point)
    for_level = for_terms + row * 3 * plane + spot
    tl.store(for_level, for_offset, has_spot)
    tl.store(for_level + plane, for_own - for_offset * own, has_spot)
    tl.store(for_level + 2 * plane, for_other - for_offset * other, has_spot)
    if WITH_LEVELS:
        means = for_summary + row * 5 * plane + spot
        tl.store(means, -for_offset * of_source, has_spot)
        tl.store(means + plane, -for_offset * of_rest, has_spot)
        for unused in tl.static_range(2, 5):
            tl.store(means + unused * plane, 0.0, has_spot)


@triton.jit
def _terms(
    summary: tl.tensor, terms: tl.tensor, row: tl.int64, plane: tl.int64,
    spot: tl.tensor, has_spot: tl.tensor,
) -> tuple[tl.tensor, ...]:  # fmt: skip
    """The shares of both powers' detail, and the mean levels from which that is measured."""
    shares, means = terms + (row * 3 + 1) * plane + spot, summary + row * 5 * plane + spot
    of_source, of_rest = tl.load(shares, has_spot, 0.0), tl.load(shares + plane, has_spot, 0.0)
    return of_source, of_rest, tl.load(means, has_spot, 0.0), tl.load(means + plane, has_spot, 0.0)
