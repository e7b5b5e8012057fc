"""WPE's composites around its fits, each of which reads the signals once."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchdiva.kernels.gpu.launching import WARP, count, kernel, launch, operator, tile
from torchdiva.kernels.gpu.numbers import load, store

FRAMES = 4 * WARP


def _launch(function: Any, out: Tensor, *inputs: Any, channels: int, **fixed: Any) -> Tensor:
    """With a program for a few bins and frames of each of the output's channels."""
    (batch, rows, bins, frames), some = out.shape, tile(4, out.shape[2])
    programs = batch * rows * count(bins, some) * count(frames, FRAMES)
    launch(
        function, programs, out, *inputs, channels, bins, frames, BINS=some, FRAMES=FRAMES, **fixed
    )
    return out


@triton.jit
def _place(
    bins: tl.int64, frames: tl.int64, BINS: tl.constexpr, FRAMES: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """This program's row of the output, its bins and frames, and which of those exist."""
    i = tl.program_id(0).to(tl.int64)
    spans, tiles = (frames + FRAMES - 1) // FRAMES, (bins + BINS - 1) // BINS
    n = i % spans * FRAMES + tl.arange(0, FRAMES)[None, :]
    f = i // spans % tiles * BINS + tl.arange(0, BINS)[:, None]
    return i // (spans * tiles), f, n, (f < bins) & (n < frames)


@operator(covers=lambda x, scales: x.is_complex() and scales.shape == (len(x), x.shape[3]))
def scaled(x: Tensor, scales: Tensor) -> Tensor:
    return _launch(_scaled, x.new_empty(x.shape), x, scales, channels=x.shape[1])


@kernel
def _scaled(
    out: tl.tensor, x: tl.tensor, scales: tl.tensor,
    channels: tl.int64, bins: tl.int64, frames: tl.int64, BINS: tl.constexpr, FRAMES: tl.constexpr,
) -> None:  # fmt: skip
    row, f, n, has_point = _place(bins, frames, BINS, FRAMES)
    point = (row * bins + f) * frames + n
    scale = tl.load(scales + row // channels * frames + n, n < frames, 0.0)
    real, imag = load(x + point, has_point & (scale > 0))
    store(out + point, real * scale, imag * scale, has_point)


@operator()
def residual_power(x: Tensor, late: Tensor | None) -> Tensor:
    out = x.real.new_empty(len(x), 1, *x.shape[2:])
    return _launch(_residual_power, out, x, late, channels=x.shape[1], HAS_LATE=late is not None)


@kernel
def _residual_power(
    out: tl.tensor, x: tl.tensor, late: tl.tensor, channels: tl.int64, bins: tl.int64,
    frames: tl.int64, BINS: tl.constexpr, FRAMES: tl.constexpr, HAS_LATE: tl.constexpr,
) -> None:  # fmt: skip
    b, f, n, has_point = _place(bins, frames, BINS, FRAMES)
    power = tl.full((BINS, FRAMES), 0, tl.float32)
    for c in range(channels):
        point = ((b * channels + c) * bins + f) * frames + n
        real, imag = load(x + point, has_point)
        if HAS_LATE:
            late_real, late_imag = load(late + point, has_point)
            real, imag = real - late_real, imag - late_imag
        power += real * real + imag * imag
    tl.store(out + (b * bins + f) * frames + n, power, has_point)


@operator()
def subtract_within(x: Tensor, late: Tensor, gains: Tensor, valid: Tensor) -> Tensor:
    inputs = x, late, gains.expand(*x.shape[:2], x.shape[3]), valid
    return _launch(_subtract, x.new_empty(x.shape), *inputs, channels=x.shape[1])


@kernel
def _subtract(
    out: tl.tensor, x: tl.tensor, late: tl.tensor, gains: tl.tensor, valid: tl.tensor,
    channels: tl.int64, bins: tl.int64, frames: tl.int64, BINS: tl.constexpr, FRAMES: tl.constexpr,
) -> None:  # fmt: skip
    row, f, n, has_point = _place(bins, frames, BINS, FRAMES)
    point = (row * bins + f) * frames + n
    is_valid = tl.load(valid + row // channels * frames + n, n < frames, 0) != 0
    gain = tl.load(gains + row * frames + n, is_valid, 0.0)
    real, imag = load(x + point, has_point & is_valid)
    late_real, late_imag = load(late + point, has_point & is_valid)
    store(out + point, real - gain * late_real, imag - gain * late_imag, has_point)
