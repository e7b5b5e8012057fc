"""The network's steps around its convolutions, on features of (batch, band, frame, width)."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdiva.kernels.gpu.launching import count, kernel, launch, needed, operator, padded, tile
from torchdiva.kernels.gpu.numbers import at_least

Tensors = tuple[Tensor, ...]
# The numbers in a program's tile. torch's own layer norm gives a whole program to each row of 24.
ENTRIES = 2048
MAX_WIDTH = 512


def _shape(hidden: Tensor) -> tuple[int, dict[str, int]]:
    """The programs for each item, and their tiles. Each takes all bands of a few frames."""
    (_, bands, frames, width), some = hidden.shape, tile(4, hidden.shape[2])
    width = padded(width)
    bands = min(max(ENTRIES // (4 * width), 1), 8)
    return count(frames, some), {"BANDS": bands, "FRAMES": some, "WIDTH": width}


@triton.jit
def _place(
    valid: tl.tensor, frames: tl.int64, FRAMES: tl.constexpr, WIDTH: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """This program's number, item, frames and features, and which of the frames are valid."""
    i, spans = tl.program_id(0).to(tl.int64), (frames + FRAMES - 1) // FRAMES
    b, n = i // spans, i % spans * FRAMES + tl.arange(0, FRAMES)[None, :, None]
    is_valid = tl.load(valid + b * frames + n, n < frames, 0) != 0
    return i, b, n, tl.arange(0, WIDTH)[None, None, :], is_valid


@triton.jit
def _normalized(
    hidden: tl.tensor, has_point: tl.tensor, width: tl.int64, eps: tl.float32
) -> tuple[tl.tensor, ...]:
    """At zero mean and unit variance, and the gain that took."""
    values, size = tl.load(hidden, has_point, 0.0), width.to(tl.float32)
    values = tl.where(has_point, values - tl.sum(values, 2, keep_dims=True) / size, 0.0)
    gain = tl.rsqrt(tl.sum(values * values, 2, keep_dims=True) / size + eps)
    return values * gain, gain


@operator(covers=lambda hidden, *_: hidden.shape[3] <= MAX_WIDTH)
def activate(
    hidden: Tensor, valid: Tensor, band_weights: Tensor, gains: Tensor, shifts: Tensor, eps: float
) -> Tensors:
    (batch, bands, frames, width), (spans, shape) = hidden.shape, _shape(hidden)
    active, over_bands = hidden.new_empty(hidden.shape), hidden.new_empty(batch, frames, width)
    # Each program has sums of its own, since atomic ones would differ from run to run.
    over_frames = hidden.new_empty(batch, spans, bands, 1, width)
    inputs = hidden, valid, band_weights, gains, shifts, eps, *hidden.shape[1:]
    launch(_activate, batch * spans, active, over_bands, over_frames, *inputs, **shape)
    return active, over_bands, over_frames.sum(1)


@kernel
def _activate(
    out: tl.tensor, over_bands: tl.tensor, over_frames: tl.tensor,
    hidden: tl.tensor, valid: tl.tensor, band_weights: tl.tensor, gains: tl.tensor,
    shifts: tl.tensor, eps: tl.float32, bands: tl.int64, frames: tl.int64, width: tl.int64,
    BANDS: tl.constexpr, FRAMES: tl.constexpr, WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    i, b, n, w, is_valid = _place(valid, frames, FRAMES, WIDTH)
    gain, shift = tl.load(gains + w, w < width, 0.0), tl.load(shifts + w, w < width, 0.0)
    sums = tl.full((BANDS, FRAMES, WIDTH), 0, tl.float32)
    for first in range(0, bands, BANDS):
        k = first + tl.arange(0, BANDS)[:, None, None]
        point, has_band = ((b * bands + k) * frames + n) * width + w, (k < bands) & (w < width)
        normal, _ = _normalized(hidden + point, has_band & is_valid, width, eps)
        active = tl.where(has_band & is_valid, at_least(normal * gain + shift, 0.0), 0.0)
        tl.store(out + point, active, has_band & (n < frames))
        total = tl.sum(active, 1, keep_dims=True)
        tl.store(over_frames + (i * bands + k) * width + w, total, has_band)
        sums += active * tl.load(band_weights + k * width + w, has_band, 0.0)
    has_frame = (n < frames) & (w < width)
    tl.store(over_bands + (b * frames + n) * width + w, tl.sum(sums, 0, keep_dims=True), has_frame)


@operator()
def activate_backward(
    needs: Any, gradients: Tensors, _: Tensors, hidden: Tensor, *rest: Any
) -> tuple[Tensor | None, ...]:
    (batch, bands, _frames, width), (spans, shape) = hidden.shape, _shape(hidden)
    for_hidden, with_weights = hidden.new_empty(hidden.shape), any(needs[2:5])
    # A row for the weights of each band, one for the gains, and one for the shifts.
    sums = hidden.new_empty(batch * spans if with_weights else 0, bands + 2, width)
    inputs = for_hidden, sums, *gradients, hidden, *rest, *hidden.shape[1:]
    launch(_activation_gradients, batch * spans, *inputs, **shape, WITH_WEIGHTS=with_weights)
    if not with_weights:
        return (for_hidden,)
    sums = sums.sum(0)
    return needed((for_hidden, None, sums[:bands, None], sums[bands], sums[bands + 1]), needs)


@kernel
def _activation_gradients(
    for_hidden: tl.tensor, sums: tl.tensor,
    for_active: tl.tensor, for_over_bands: tl.tensor, for_over_frames: tl.tensor,
    hidden: tl.tensor, valid: tl.tensor, band_weights: tl.tensor, gains: tl.tensor,
    shifts: tl.tensor, eps: tl.float32, bands: tl.int64, frames: tl.int64, width: tl.int64,
    BANDS: tl.constexpr, FRAMES: tl.constexpr, WIDTH: tl.constexpr, WITH_WEIGHTS: tl.constexpr,
) -> None:  # fmt: skip
    i, b, n, w, is_valid = _place(valid, frames, FRAMES, WIDTH)
    gain, shift = tl.load(gains + w, w < width, 0.0), tl.load(shifts + w, w < width, 0.0)
    for_frame = tl.load(for_over_bands + (b * frames + n) * width + w, is_valid & (w < width), 0.0)
    for_gain = tl.full((BANDS, FRAMES, WIDTH), 0, tl.float32)
    for_shift, own = for_gain, sums + i * (bands + 2) * width + w
    for first in range(0, bands, BANDS):
        k = first + tl.arange(0, BANDS)[:, None, None]
        point, has_band = ((b * bands + k) * frames + n) * width + w, (k < bands) & (w < width)
        normal, scale = _normalized(hidden + point, has_band & is_valid, width, eps)
        active = tl.where(has_band & is_valid, at_least(normal * gain + shift, 0.0), 0.0)
        g = tl.load(for_active + point, has_band & is_valid, 0.0)
        g += for_frame * tl.load(band_weights + k * width + w, has_band, 0.0)
        g += tl.load(for_over_frames + (b * bands + k) * width + w, has_band, 0.0)
        g = tl.where(active > 0, g, 0.0)
        for_normal = g * gain
        common = tl.sum(for_normal, 2, keep_dims=True)
        common += normal * tl.sum(for_normal * normal, 2, keep_dims=True)
        found = scale * (for_normal - common / width.to(tl.float32))
        tl.store(for_hidden + point, found, has_band & (n < frames))
        if WITH_WEIGHTS:
            tl.store(own + k * width, tl.sum(active * for_frame, 1, keep_dims=True), has_band)
            for_gain += g * normal
            for_shift += g
    if WITH_WEIGHTS:
        tl.store(own + bands * width, _for_each_feature(for_gain), w < width)
        tl.store(own + (bands + 1) * width, _for_each_feature(for_shift), w < width)


@triton.jit
def _for_each_feature(values: tl.tensor) -> tl.tensor:
    return tl.sum(tl.sum(values, 0, keep_dims=True), 1, keep_dims=True)


@operator(covers=lambda y, _, for_frames, skip: for_frames is not None and skip is not None)
def add_terms(y: Tensor, for_bands: Tensor, for_frames: Tensor, skip: Tensor) -> Tensor:
    (batch, bands, frames, width), size = y.shape, tile(1024, y.shape[2] * y.shape[3])
    terms = for_bands.expand(batch, bands, 1, width), for_frames.expand(batch, 1, frames, width)
    out, programs = y.new_empty(y.shape), batch * bands * count(frames * width, size)
    launch(
        _add_terms, programs, out, y, *terms, skip, bands, frames * width, WIDTH=width, SIZE=size
    )
    return out


@kernel
def _add_terms(
    out: tl.tensor, y: tl.tensor, for_bands: tl.tensor, for_frames: tl.tensor, skip: tl.tensor,
    bands: tl.int64, entries: tl.int64, WIDTH: tl.constexpr, SIZE: tl.constexpr,
) -> None:  # fmt: skip
    i, spans = tl.program_id(0).to(tl.int64), (entries + SIZE - 1) // SIZE
    row, e = i // spans, i % spans * SIZE + tl.arange(0, SIZE)
    total = tl.load(y + row * entries + e, e < entries) + tl.load(
        for_bands + row * WIDTH + e % WIDTH
    )
    total += tl.load(for_frames + row // bands * entries + e, e < entries)
    total += tl.load(skip + row * entries + e, e < entries)
    tl.store(out + row * entries + e, total, e < entries)


@operator()
def add_terms_backward(
    needs: Any, gradients: Tensors, _: Tensors, *terms: Tensor
) -> tuple[Tensor | None, ...]:
    pairs = zip(terms, needs, strict=True)
    return tuple(gradients[0].sum_to_size(term.shape) if need else None for term, need in pairs)


@operator()
def pool(features: Tensor, valid: Tensor, stride: int) -> Tensors:
    items, frames = len(features), count(features.shape[3], stride)
    out = features.new_empty(*features.shape[:3], frames)
    has_any = valid.new_empty(items, 1, 1, frames, dtype=torch.bool)
    _launch_pooling(out, has_any, features, valid, stride, frames, is_backward=False)
    return out, has_any


@operator()
def pool_backward(
    needs: Any, gradients: Tensors, _: Tensors, features: Tensor, valid: Tensor, stride: int
) -> Tensors:
    out, frames = features.new_empty(features.shape), gradients[0].shape[3]
    _launch_pooling(out, None, gradients[0], valid, stride, frames, is_backward=True)
    return (out,)


def _launch_pooling(
    out: Tensor,
    has_any: Tensor | None,
    given: Tensor,
    valid: Tensor,
    stride: int,
    pooled: int,
    *,
    is_backward: bool,
) -> None:
    rows = out.shape[1] * out.shape[2]
    shape = {"ROWS": tile(8, rows), "FRAMES": tile(64, pooled), "STRIDE": stride}
    programs = len(out) * count(rows, shape["ROWS"]) * count(pooled, shape["FRAMES"])
    inputs = out, has_any, given, valid, rows, valid.shape[3], pooled
    launch(_pool, programs, *inputs, **shape, BACKWARD=is_backward)


@kernel
def _pool(
    out: tl.tensor, has_any: tl.tensor, given: tl.tensor, valid: tl.tensor,
    rows: tl.int64, frames: tl.int64, pooled: tl.int64,
    ROWS: tl.constexpr, FRAMES: tl.constexpr, STRIDE: tl.constexpr, BACKWARD: tl.constexpr,
) -> None:  # fmt: skip
    i = tl.program_id(0).to(tl.int64)
    spans, tiles = (pooled + FRAMES - 1) // FRAMES, (rows + ROWS - 1) // ROWS
    b, j = i // (spans * tiles), i // spans % tiles * ROWS + tl.arange(0, ROWS)[:, None]
    p, row = i % spans * FRAMES + tl.arange(0, FRAMES)[None, :], b * rows + j
    counts = tl.full((1, FRAMES), 0, tl.float32)
    for k in tl.static_range(STRIDE):
        counts += tl.load(valid + b * frames + p * STRIDE + k, p * STRIDE + k < frames, 0).to(
            tl.float32
        )
    share, sums = 1 / tl.maximum(counts, 1.0), tl.full((ROWS, FRAMES), 0, tl.float32)
    for k in tl.static_range(STRIDE):
        n = p * STRIDE + k
        is_valid = (j < rows) & (tl.load(valid + b * frames + n, n < frames, 0) != 0)
        if BACKWARD:
            g = tl.load(given + row * pooled + p, is_valid, 0.0)
            tl.store(out + row * frames + n, g * share, (j < rows) & (n < frames))
        else:
            sums += tl.load(given + row * frames + n, is_valid, 0.0)
    if not BACKWARD:
        tl.store(out + row * pooled + p, sums * share, (j < rows) & (p < pooled))
        tl.store(has_any + b * pooled + p, counts > 0, (p < pooled) & (i // spans % tiles == 0))
