"""WPE's passes over the stacked signal z, whose delayed rows exist only as addresses."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdiva.kernels.gpu.launching import (
    LEAST_SIDE,
    WARP,
    count,
    kernel,
    launch,
    operator,
    padded,
    tile,
)
from torchdiva.kernels.gpu.numbers import load, product, store

# A program takes so many rows of a covariance, and at most so many of a filter.
SIDE, MAX_ROWS = 64, 128
# The real and imaginary parts of so many signals fill the least side of a matrix product.
SOURCES = LEAST_SIDE // 2
# A thread holds all sources of a frame.
MAX_ADJOINT_SOURCES = 32


def _fits(_: Tensor, __: Tensor, taps: Tensor, *___: Any) -> bool:
    return taps.shape[1] <= MAX_ROWS


def _launch(
    function: Any, inputs: Any, stack: Any, *, rows: int, groups: int, warps: int, **fixed: Any
) -> None:
    """With so many programs for each bin of the `stack`'s x, and so many warps for a `SIDE`."""
    (x, taps, _), rows = stack, padded(rows, LEAST_SIDE)
    shape = {"ROWS": rows, "FRAMES": tile(LEAST_SIDE, x.shape[3])}
    programs, inputs = len(x) * x.shape[2] * groups, (*inputs, *stack, *x.shape[1:], taps.shape[1])
    launch(function, programs, *inputs, warps=max(warps * rows // SIDE, 1), **shape, **fixed)


@triton.jit
def _rows(
    taps: tl.tensor, b: tl.int64, f: tl.int64, j: tl.tensor,
    channels: tl.int64, bins: tl.int64, frames: tl.int64, rows: tl.int64,
) -> tuple[tl.tensor, ...]:  # fmt: skip
    """Where in x frame 0 of each row would be, and the first frame that it has, if any."""
    channel = tl.load(taps + (b * rows + j) * 2, j < rows, channels)
    delay = tl.load(taps + (b * rows + j) * 2 + 1, j < rows, 0)
    start = tl.where(channel < channels, delay, frames).to(tl.int32)
    return ((b * channels + channel) * bins + f) * frames - delay, start


@operator()
def delayed_covariance(x: Tensor, weights: Tensor, taps: Tensor, lengths: Tensor) -> Tensor:
    (batch, _, bins, frames), rows = x.shape, taps.shape[1]
    tiles = count(rows, SIDE)
    out = (x if tiles == 1 else weights).new_empty(batch, 1, bins, 1, rows, rows)
    inputs = out, weights.expand(batch, 1, bins, frames)
    shape = {"rows": min(rows, SIDE), "groups": tiles**2, "warps": 4, "TILES": tiles}
    _launch(_covariance, inputs, (x, taps, lengths), **shape)
    return out if tiles == 1 else torch.complex(out + out.mT, out - out.mT).contiguous()


@kernel
def _covariance(
    out: tl.tensor, weights: tl.tensor, x: tl.tensor, taps: tl.tensor, lengths: tl.tensor,
    channels: tl.int64, bins: tl.int64, frames: tl.int64, rows: tl.int64,
    ROWS: tl.constexpr, FRAMES: tl.constexpr, TILES: tl.constexpr,
) -> None:  # fmt: skip
    """The real part is symmetric and the imaginary part antisymmetric, so their sum holds both.

    That takes two real products and one tile of sums, where the parts would take three and two.
    With several tiles, the parts are left to be taken from half of that sum.
    """
    i = tl.program_id(0).to(tl.int64)
    j, k = i // TILES % TILES * ROWS + tl.arange(0, ROWS), i % TILES * ROWS + tl.arange(0, ROWS)
    i //= TILES * TILES
    b, f = i // bins, i % bins
    left, left_start = _rows(taps, b, f, j[:, None], channels, bins, frames, rows)
    right, right_start = _rows(taps, b, f, k[:, None], channels, bins, frames, rows)
    length, sums = tl.load(lengths + b).to(tl.int32), tl.full((ROWS, ROWS), 0, tl.float32)
    for first in range(0, length, FRAMES):
        n = first + tl.arange(0, FRAMES)[None, :]
        zr, zi = load(x + left + n, (n >= left_start) & (n < length))
        ur, ui = zr, zi
        if TILES > 1:
            ur, ui = load(x + right + n, (n >= right_start) & (n < length))
        r = tl.load(weights + i * frames + n, n < length, 0.0) / 2
        sums = product(r * (zi + zr), tl.trans(ur), sums)
        sums = product(r * (zi - zr), tl.trans(ui), sums)
    entry = out + (i * rows + j[:, None]) * rows + k[None, :]
    has_entry = (j[:, None] < rows) & (k[None, :] < rows)
    if TILES == 1:
        store(entry, sums + tl.trans(sums), sums - tl.trans(sums), has_entry)
    else:
        tl.store(entry, sums, has_entry)


@operator(covers=_fits)
def delayed_project(filters: Tensor, x: Tensor, taps: Tensor, lengths: Tensor) -> Tensor:
    sources = filters.shape[1]
    out = x.new_empty(len(x), sources, *x.shape[2:])
    inputs = torch.view_as_real(out), filters.expand(*out.shape[:3], -1, -1), sources
    shape = {"rows": taps.shape[1], "groups": count(sources, SOURCES), "SOURCES": SOURCES}
    _launch(_project, inputs, (x, taps, lengths), warps=2, **shape)
    return out


@kernel
def _project(
    parts: tl.tensor, filters: tl.tensor, sources: tl.int64,
    x: tl.tensor, taps: tl.tensor, lengths: tl.tensor,
    channels: tl.int64, bins: tl.int64, frames: tl.int64, rows: tl.int64,
    ROWS: tl.constexpr, FRAMES: tl.constexpr, SOURCES: tl.constexpr,
) -> None:  # fmt: skip
    b, f, s, part = _place(sources, bins, SOURCES)
    j, row = tl.arange(0, ROWS), (b * sources + s) * bins + f
    wr, wi = load(filters + row * rows + j[:, None], (s < sources) & (j[:, None] < rows))
    for_real, for_imag = tl.where(part == 0, wr, -wi), tl.where(part == 0, wi, wr)
    origin, start = _rows(taps, b, f, j[None, :], channels, bins, frames, rows)
    length = tl.load(lengths + b).to(tl.int32)
    for first in range(0, frames.to(tl.int32), FRAMES):
        n = first + tl.arange(0, FRAMES)[:, None]
        zr, zi = load(x + origin + n, (n >= start) & (n < length))
        y = product(zr, for_real, tl.full((FRAMES, 2 * SOURCES), 0, tl.float32))
        y = tl.where(n < length, product(zi, for_imag, y), 0.0)
        tl.store(parts + (row * frames + n) * 2 + part, y, (s < sources) & (n < frames))


@operator(covers=lambda x, y, *rest: _fits(x, y, *rest) and x.dtype == y.dtype)
def delayed_correlate(x: Tensor, y: Tensor, taps: Tensor, lengths: Tensor) -> Tensor:
    out, sources = x.new_empty(*y.shape[:3], 1, taps.shape[1]), y.shape[1]
    inputs = torch.view_as_real(out), torch.view_as_real(y.resolve_conj()), sources
    shape = {"rows": taps.shape[1], "groups": count(sources, SOURCES), "SOURCES": SOURCES}
    _launch(_correlate, inputs, (x, taps, lengths), warps=4, **shape)
    return out


@kernel
def _correlate(
    parts: tl.tensor, y: tl.tensor, sources: tl.int64,
    x: tl.tensor, taps: tl.tensor, lengths: tl.tensor,
    channels: tl.int64, bins: tl.int64, frames: tl.int64, rows: tl.int64,
    ROWS: tl.constexpr, FRAMES: tl.constexpr, SOURCES: tl.constexpr,
) -> None:  # fmt: skip
    """In either precision. In double, x comes as parts too."""
    b, f, s, part = _place(sources, bins, SOURCES)
    j, row = tl.arange(0, ROWS)[:, None], (b * sources + s) * bins + f
    origin, start = _rows(taps, b, f, j, channels, bins, frames, rows)
    length = tl.load(lengths + b).to(tl.int32)
    sums = tl.full((ROWS, 2 * SOURCES), 0, y.dtype.element_ty)
    for first in range(0, length, FRAMES):
        n = first + tl.arange(0, FRAMES)
        point, has_y = y + (row * frames + n[:, None]) * 2, (s < sources) & (n[:, None] < length)
        for_real = tl.load(point + part, has_y, 0.0) * (1 - 2 * part)
        for_imag = tl.load(point + 1 - part, has_y, 0.0)
        at, has_z = origin + n[None, :], (n[None, :] >= start) & (n[None, :] < length)
        if y.dtype.element_ty == tl.float64:
            sums += tl.dot(tl.load(x + 2 * at, has_z, 0.0), for_real, input_precision="ieee")
            sums += tl.dot(tl.load(x + 2 * at + 1, has_z, 0.0), for_imag, input_precision="ieee")
        else:
            zr, zi = load(x + at, has_z)
            sums = product(zi, for_imag, product(zr, for_real, sums))
    tl.store(parts + (row * rows + j) * 2 + part, sums, (s < sources) & (j < rows))


@triton.jit
def _place(sources: tl.int64, bins: tl.int64, SOURCES: tl.constexpr) -> tuple[tl.tensor, ...]:
    """This program's item and bin, and the source and the part that each column stands for."""
    i, groups = tl.program_id(0).to(tl.int64), (sources + SOURCES - 1) // SOURCES
    column = tl.arange(0, 2 * SOURCES)[None, :]
    return i // (groups * bins), i // groups % bins, i % groups * SOURCES + column // 2, column % 2


@operator(covers=lambda filters, *_: filters.shape[1] <= MAX_ADJOINT_SOURCES)
def delayed_adjoint(
    filters: Tensor, y: Tensor, taps: Tensor, lengths: Tensor, channels: int
) -> Tensor:
    batch, sources, bins, frames = y.shape
    out, some, span = y.new_empty(batch, channels, bins, frames), tile(1, bins), 4 * WARP
    inputs = out, filters.expand(*y.shape[:3], -1, -1), y, taps, lengths, sources, *out.shape[1:]
    shape = {"SOURCES": padded(sources), "CHANNELS": padded(channels), "BINS": some, "FRAMES": span}
    launch(
        _adjoint, batch * count(bins, some) * count(frames, span), *inputs, taps.shape[1], **shape
    )
    return out


@kernel
def _adjoint(
    out: tl.tensor, filters: tl.tensor, y: tl.tensor, taps: tl.tensor, lengths: tl.tensor,
    sources: tl.int64, channels: tl.int64, bins: tl.int64, frames: tl.int64, rows: tl.int64,
    SOURCES: tl.constexpr, CHANNELS: tl.constexpr, BINS: tl.constexpr, FRAMES: tl.constexpr,
) -> None:  # fmt: skip
    """Each frame gathers from the later ones that it helped to predict, so no sum is shared."""
    i, spans = tl.program_id(0).to(tl.int64), (frames + FRAMES - 1) // FRAMES
    n, tiles = i % spans * FRAMES + tl.arange(0, FRAMES)[None, None, :], (bins + BINS - 1) // BINS
    b, f = i // (spans * tiles), i // spans % tiles * BINS + tl.arange(0, BINS)[None, :, None]
    s, c = tl.arange(0, SOURCES)[:, None, None], tl.arange(0, CHANNELS)[:, None, None]
    row, has_row, length = (
        (b * sources + s) * bins + f,
        (s < sources) & (f < bins),
        tl.load(lengths + b),
    )
    real = tl.full((CHANNELS, BINS, FRAMES), 0, tl.float32)
    imag = real
    for j in range(rows):
        channel, delay = tl.load(taps + (b * rows + j) * 2), tl.load(taps + (b * rows + j) * 2 + 1)
        wr, wi = load(filters + row * rows + j, has_row)
        yr, yi = load(y + row * frames + n + delay, has_row & (n + delay < length))
        real += tl.where(c == channel, tl.sum(wr * yr - wi * yi, 0, keep_dims=True), 0.0)
        imag += tl.where(c == channel, tl.sum(wr * yi + wi * yr, 0, keep_dims=True), 0.0)
    has_point = (c < channels) & (f < bins) & (n < frames)
    store(out + ((b * channels + c) * bins + f) * frames + n, real, imag, has_point)
