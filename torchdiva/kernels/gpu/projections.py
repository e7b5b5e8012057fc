"""The passes that give a value for each frame. The last block also clears the padding."""

from typing import Any

import triton.language as tl
from torch import Tensor

from torchdiva.kernels.gpu import factoring, frames
from torchdiva.kernels.gpu.frames import apply, for_each_block, place
from torchdiva.kernels.gpu.launching import count, kernel, launch, operator, tile
from torchdiva.kernels.gpu.numbers import store

# More sources than this are shared among programs.
SOURCES = 8


@operator()
def project(filters: Tensor, x: Tensor, edges: Tensor, capacity: int) -> Tensor:
    return _outputs(filters, x, edges, squares=False, fades=False)


@operator()
def power(filters: Tensor, x: Tensor, edges: Tensor, capacity: int) -> Tensor:
    return _outputs(filters, x, edges, squares=True, fades=False)


@operator()
def crossfade(knots: Tensor, x: Tensor, edges: Tensor, capacity: int) -> Tensor:
    return _outputs(knots, x, edges, squares=False, fades=True)


def _outputs(filters: Tensor, x: Tensor, edges: Tensor, *, squares: bool, fades: bool) -> Tensor:
    sources, filters = filters.shape[1], for_each_block(filters, x, edges.shape[1] - 1 + fades)
    out = x.new_empty(len(x), sources, *x.shape[2:], dtype=x.real.dtype if squares else x.dtype)
    shape: dict[str, Any] = {"rows": min(sources, SOURCES), "groups": count(sources, SOURCES)}
    fixed = {"CHANNELS": x.shape[1], "SQUARES": squares, "FADES": int(fades)}
    frames.launch(_project, out, filters, x, sources, x=x, edges=edges, **shape, **fixed)
    return out


@kernel
def _project(
    out: tl.tensor, filters: tl.tensor, x: tl.tensor, sources: tl.int64,
    edges: tl.tensor, bins: tl.int64, frames: tl.int64, blocks: tl.int64,
    ROWS: tl.constexpr, BINS: tl.constexpr, FRAMES: tl.constexpr,
    CHANNELS: tl.constexpr, SQUARES: tl.constexpr, FADES: tl.constexpr,
) -> None:  # fmt: skip
    b, group, f, t, start, stop = place(edges, bins, blocks, (sources + ROWS - 1) // ROWS, BINS)
    s = group * ROWS + tl.arange(0, ROWS)[:, None, None]
    row, has_row = (b * sources + s) * bins + f, (s < sources) & (f < bins)
    w = filters + (row * (blocks + FADES) + t) * CHANNELS
    signal, end = x + (b * CHANNELS * bins + f) * frames, tl.where(t == blocks - 1, frames, stop)
    for first in range(start, end, FRAMES):
        n = first + tl.arange(0, FRAMES)[None, None, :]
        has_x = (f < bins) & (n < stop)
        yr, yi = apply(w, has_row, signal + n, has_x, bins * frames, CHANNELS, True)
        if FADES:
            zr, zi = apply(w + CHANNELS, has_row, signal + n, has_x, bins * frames, CHANNELS, True)
            progress = (n - start).to(tl.float32) / (stop - start).to(tl.float32)
            yr, yi = yr + progress * (zr - yr), yi + progress * (zi - yi)
        yr, yi = tl.where(n < stop, yr, 0.0), tl.where(n < stop, yi, 0.0)
        if SQUARES:
            tl.store(out + row * frames + n, yr * yr + yi * yi, has_row & (n < end))
        else:
            store(out + row * frames + n, yr, yi, has_row & (n < end))


@operator(covers=factoring.is_small)
def mahalanobis(matrices: Tensor, x: Tensor, edges: Tensor, capacity: int) -> Tensor:
    sources, channels = matrices.shape[1], x.shape[1]
    inverse = for_each_block(factoring.inverse_factor(matrices), x, edges.shape[1] - 1)
    out = x.real.new_empty(len(x), sources, *x.shape[2:])
    shape: dict[str, Any] = {"rows": channels, "groups": sources, "CHANNELS": channels}
    frames.launch(_squared_norms, out, inverse, x, sources, x=x, edges=edges, **shape)
    return out


@kernel
def _squared_norms(
    out: tl.tensor, matrices: tl.tensor, x: tl.tensor, sources: tl.int64,
    edges: tl.tensor, bins: tl.int64, frames: tl.int64, blocks: tl.int64,
    ROWS: tl.constexpr, BINS: tl.constexpr, FRAMES: tl.constexpr, CHANNELS: tl.constexpr,
) -> None:  # fmt: skip
    """‖Ax‖²."""
    b, s, f, t, start, stop = place(edges, bins, blocks, sources, BINS)
    row, j = (b * sources + s) * bins + f, tl.arange(0, ROWS)[:, None, None]
    a, has_a = (
        matrices + ((row * blocks + t) * CHANNELS + j) * CHANNELS,
        (j < CHANNELS) & (f < bins),
    )
    signal, end = x + (b * CHANNELS * bins + f) * frames, tl.where(t == blocks - 1, frames, stop)
    for first in range(start, end, FRAMES):
        n = first + tl.arange(0, FRAMES)[None, None, :]
        yr, yi = apply(
            a, has_a, signal + n, (f < bins) & (n < stop), bins * frames, CHANNELS, False
        )
        norms = tl.where(n < stop, tl.sum(yr * yr + yi * yi, 0, keep_dims=True), 0.0)
        tl.store(out + row * frames + n, norms, (f < bins) & (n < end))


@operator()
def take_bins(x: Tensor, index: Tensor) -> Tensor:
    out = x.new_empty(*x.shape[:2], index.shape[1], x.shape[3])
    size = tile(512, out.numel())
    sizes = out.numel(), *x.shape[1:], index.shape[1]
    launch(_take_bins, count(out.numel(), size), out, x, index, *sizes, SIZE=size)
    return out


@kernel
def _take_bins(
    out: tl.tensor, x: tl.tensor, index: tl.tensor, total: tl.int64,
    channels: tl.int64, bins: tl.int64, frames: tl.int64, taken: tl.int64, SIZE: tl.constexpr,
) -> None:  # fmt: skip
    i = tl.program_id(0).to(tl.int64) * SIZE + tl.arange(0, SIZE)
    n, k, row = i % frames, i // frames % taken, i // (frames * taken)
    f = tl.load(index + row // channels * taken + k, i < total, 0)
    tl.store(out + i, tl.load(x + (row * bins + f) * frames + n, i < total), i < total)
