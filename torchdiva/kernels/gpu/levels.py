"""The passes that examine a recording. They have no gradient."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdiva.kernels import numerics
from torchdiva.kernels.gpu.launching import WARP, count, kernel, launch, operator, padded, tile
from torchdiva.kernels.gpu.numbers import load


@operator()
def peak(x: Tensor, edges: Tensor) -> Tensor:
    (batch, _, _, frames), rows = x.shape, x.shape[1] * x.shape[2]
    some = tile(8, rows)
    bits = x.new_empty(batch, count(rows, some), dtype=torch.int32)
    sizes = rows, frames, edges.shape[1]
    launch(_peak, bits.numel(), bits, x, edges, *sizes, ROWS=some, FRAMES=4 * WARP)
    return bits.amax(1).view(torch.float32)


@kernel
def _peak(
    out: tl.tensor, x: tl.tensor, edges: tl.tensor, rows: tl.int64, frames: tl.int64,
    num_edges: tl.int64, ROWS: tl.constexpr, FRAMES: tl.constexpr,
) -> None:  # fmt: skip
    """Without their signs, floats sort as their bits do, and NaN comes last."""
    i, tiles = tl.program_id(0).to(tl.int64), (rows + ROWS - 1) // ROWS
    b, row = i // tiles, i % tiles * ROWS + tl.arange(0, ROWS)[:, None]
    length, largest = tl.load(edges + (b + 1) * num_edges - 1), tl.full((ROWS, FRAMES), 0, tl.int32)
    for first in range(0, length, FRAMES):
        n = first + tl.arange(0, FRAMES)[None, :]
        word = tl.load(x + (b * rows + row) * frames + n, (row < rows) & (n < length), 0)
        real, imag = word.to(tl.int32) & 0x7FFFFFFF, (word >> 32).to(tl.int32) & 0x7FFFFFFF
        largest = tl.maximum(largest, tl.maximum(real, imag))
    tl.store(out + i, tl.max(largest))


@operator()
def energy(x: Tensor, gains: Tensor, edges: Tensor) -> Tensor:
    batch, channels, bins, frames = x.shape
    out, some = gains.new_empty(batch, channels, 1, frames), tile(WARP, frames)
    programs, sizes = batch * channels * count(frames, some), (*x.shape[1:], edges.shape[1])
    launch(_energy, programs, out, x, gains, edges, *sizes, BINS=tile(16, bins), FRAMES=some)
    return out


@kernel
def _energy(
    out: tl.tensor, x: tl.tensor, gains: tl.tensor, edges: tl.tensor,
    channels: tl.int64, bins: tl.int64, frames: tl.int64, num_edges: tl.int64,
    BINS: tl.constexpr, FRAMES: tl.constexpr,
) -> None:  # fmt: skip
    i, tiles = tl.program_id(0).to(tl.int64), (frames + FRAMES - 1) // FRAMES
    row, n = i // tiles, i % tiles * FRAMES + tl.arange(0, FRAMES)[None, :]
    b = row // channels
    length, gain = tl.load(edges + (b + 1) * num_edges - 1), tl.load(gains + b)
    sums = tl.full((BINS, FRAMES), 0, tl.float32)
    for first in range(0, bins, BINS):
        f = first + tl.arange(0, BINS)[:, None]
        real, imag = load(x + (row * bins + f) * frames + n, (f < bins) & (n < length))
        real, imag = real * gain, imag * gain
        sums += real * real + imag * imag
    sums = tl.where(n < length, tl.sum(sums, 0, keep_dims=True), 0.0)
    tl.store(out + row * frames + n, sums, n < frames)


@operator()
def phase_agreement(
    x: Tensor, bins: Tensor, gains: Tensor, lengths: Tensor, lag: int, floor: float
) -> Tensor:
    batch, channels, _, frames = x.shape
    out, some = gains.new_empty(batch, 3, channels, frames), tile(WARP, frames)
    inputs = out, x, bins, gains, lengths, lag, floor, len(bins), *x.shape[1:]
    launch(_agreement, batch * count(frames, some), *inputs, ROWS=padded(channels), FRAMES=some)
    return out


@kernel
def _agreement(
    out: tl.tensor, x: tl.tensor, chosen: tl.tensor, gains: tl.tensor, lengths: tl.tensor,
    lag: tl.int64, floor: tl.float32, num_chosen: tl.int64,
    channels: tl.int64, bins: tl.int64, frames: tl.int64, ROWS: tl.constexpr, FRAMES: tl.constexpr,
) -> None:  # fmt: skip
    i, tiles = tl.program_id(0).to(tl.int64), (frames + FRAMES - 1) // FRAMES
    b, n = i // tiles, i % tiles * FRAMES + tl.arange(0, FRAMES)[None, :]
    c, gain = tl.arange(0, ROWS)[:, None], tl.load(gains + b)
    has_x = (c < channels) & (n < tl.load(lengths + b))
    levels = tl.full((ROWS, FRAMES), 0, tl.float32)
    match, spread = levels, levels
    for k in range(num_chosen):
        point = x + ((b * channels + c) * bins + tl.load(chosen + k)) * frames + n
        ar, ai, power = _advance(point, has_x, has_x & (n >= lag), lag, gain, gain, floor)
        other_r, other_i = tl.sum(ar, 0, keep_dims=True) - ar, tl.sum(ai, 0, keep_dims=True) - ai
        levels += tl.log(power)
        match += ar * other_r + ai * other_i
        spread += other_r * other_r + other_i * other_i
    series, has_series = out + (3 * b * channels + c) * frames + n, (c < channels) & (n < frames)
    tl.store(series, levels / num_chosen.to(tl.float32), has_series)
    tl.store(series + channels * frames, match, has_series)
    tl.store(series + 2 * channels * frames, spread, has_series)


@operator()
def phase_stability(x: Tensor, channel: Tensor, gains: Tensor, bins: int, lag: int) -> Tensor:
    out, some = gains.new_empty(len(x), 3, bins), tile(1, bins)
    inputs = out, x, channel, gains, lag, numerics.least_form(gains.dtype), bins, *x.shape[1:]
    launch(_stability, len(x) * count(bins, some), *inputs, BINS=some, FRAMES=8 * WARP)
    return out


@kernel
def _stability(
    out: tl.tensor, x: tl.tensor, channel: tl.tensor, gains: tl.tensor,
    lag: tl.int64, floor: tl.float32, lowest: tl.int64,
    channels: tl.int64, bins: tl.int64, frames: tl.int64, BINS: tl.constexpr, FRAMES: tl.constexpr,
) -> None:  # fmt: skip
    i, tiles = tl.program_id(0).to(tl.int64), (lowest + BINS - 1) // BINS
    b, f = i // tiles, i % tiles * BINS + tl.arange(0, BINS)[:, None]
    signal = x + ((b * channels + tl.load(channel + b)) * bins + f) * frames
    real = tl.full((BINS, FRAMES), 0, tl.float32)
    imag, sizes, squares = real, real, real
    for first in range(0, frames, FRAMES):
        n = first + tl.arange(0, FRAMES)[None, :]
        gain = tl.load(gains + b * frames + n, n < frames, 0.0)
        before = tl.load(gains + b * frames + n - lag, (n < frames) & (n >= lag), 0.0)
        has_x, had_x = (f < lowest) & (gain != 0), (f < lowest) & (before != 0)
        ar, ai, power = _advance(signal + n, has_x, had_x, lag, gain, before, floor)
        power = tl.where(n < frames, power, 0.0)
        real, imag, sizes, squares = real + ar, imag + ai, sizes + tl.sqrt(power), squares + power
    real, imag = tl.sum(real, 1, keep_dims=True), tl.sum(imag, 1, keep_dims=True)
    sums = out + 3 * b * lowest + f
    tl.store(sums, tl.sqrt(real * real + imag * imag), f < lowest)
    tl.store(sums + lowest, tl.sum(sizes, 1, keep_dims=True), f < lowest)
    tl.store(sums + 2 * lowest, tl.sum(squares, 1, keep_dims=True), f < lowest)


@triton.jit
def _advance(
    x: tl.tensor, has_x: tl.tensor, had_x: tl.tensor, lag: tl.int64,
    gain: tl.tensor, gain_before: tl.tensor, floor: tl.float32,
) -> tuple[tl.tensor, ...]:  # fmt: skip
    """The advance of phase since `lag` frames before, at unit size, and the floored power."""
    xr, xi = load(x, has_x)
    pr, pi = load(x - lag, had_x)
    xr, xi, pr, pi = xr * gain, xi * gain, pr * gain_before, pi * gain_before
    power = xr * xr + xi * xi + floor
    scale = tl.rsqrt(power) * tl.rsqrt(pr * pr + pi * pi + floor)
    return (xr * pr + xi * pi) * scale, (xi * pr - xr * pi) * scale, power
