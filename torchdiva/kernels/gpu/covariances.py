"""The weighted covariance of each block."""

import triton.language as tl
from torch import Tensor

from torchdiva.kernels.gpu import frames
from torchdiva.kernels.gpu.frames import apply, place
from torchdiva.kernels.gpu.launching import WARP, dense, kernel, launch, operator, padded, tile
from torchdiva.kernels.gpu.numbers import load, product, store


@operator()
def covariance(x: Tensor, weights: Tensor, edges: Tensor, capacity: int) -> Tensor:
    (batch, channels, bins, length), sources = x.shape, weights.shape[1]
    out = x.new_empty(batch, sources, bins, edges.shape[1] - 1, channels, channels)
    parts, rows = dense(x).view(weights.dtype), padded(channels, 8)
    sizes = sources, channels, bins, weights.shape[2], length, out.shape[3]
    # One warp for 32 frames of six channels took 0.16 ms for 16 clips of 10 s on an H200.
    shape = {"warps": rows // 8, "ROWS": rows, "FRAMES": tile(WARP, length)}
    launch(_covariance, out.shape[:4].numel(), out, parts, weights, edges, *sizes, **shape)
    return out


@kernel
def _covariance(
    out: tl.tensor, parts: tl.tensor, weights: tl.tensor, edges: tl.tensor,
    sources: tl.int64, channels: tl.int64, bins: tl.int64, weighted_bins: tl.int64,
    frames: tl.int64, blocks: tl.int64, ROWS: tl.constexpr, FRAMES: tl.constexpr,
) -> None:  # fmt: skip
    """One program for each matrix. The real and imaginary parts are rows of one real product."""
    i = tl.program_id(0).to(tl.int64)
    s, i = i % sources, i // sources
    t, f, b = i % blocks, i // blocks % bins, i // (blocks * bins)
    start, stop = tl.load(edges + b * (blocks + 1) + t), tl.load(edges + b * (blocks + 1) + t + 1)
    row = tl.arange(0, 2 * ROWS)[:, None]
    signal = parts + ((b * channels + row // 2) * bins + f) * frames * 2 + row % 2
    series = weights + ((b * sources + s) * weighted_bins + f % weighted_bins) * frames
    sums = tl.full((2 * ROWS, 2 * ROWS), 0, tl.float32)
    for first in range(start, stop, FRAMES):
        n = first + tl.arange(0, FRAMES)[None, :]
        v = tl.load(signal + 2 * n, (row < 2 * channels) & (n < stop), 0.0)
        sums = product(v * tl.load(series + n, n < stop, 0.0), tl.trans(v), sums)
    sums /= tl.maximum(stop - start, 1).to(tl.float32)
    with_real, with_imag = tl.split(tl.reshape(sums, (ROWS, 2, ROWS, 2)))
    rr, ir = tl.split(tl.permute(with_real, (0, 2, 1)))
    ri, ii = tl.split(tl.permute(with_imag, (0, 2, 1)))
    j, k = tl.arange(0, ROWS)[:, None], tl.arange(0, ROWS)[None, :]
    matrix = out + (((b * sources + s) * bins + f) * blocks + t) * channels * channels
    store(matrix + j * channels + k, rr + ii, ir - ri, (j < channels) & (k < channels))


@operator()
def covariance_backward(
    gradient: Tensor, x: Tensor, weights: Tensor, edges: Tensor, capacity: int, with_x: bool = True
) -> tuple[Tensor, Tensor]:
    sources, channels = weights.shape[1], x.shape[1]
    for_x = x.new_empty(x.shape if with_x else 0)
    for_weights = weights.new_empty(len(x), sources, *x.shape[2:])
    inputs = for_weights, for_x, gradient + gradient.mH, x, weights, sources, weights.shape[2]
    fixed = {"CHANNELS": channels, "WITH_X": with_x}
    frames.launch(_covariance_gradients, *inputs, x=x, edges=edges, rows=channels, **fixed)
    return for_x, for_weights


@kernel
def _covariance_gradients(
    for_weights: tl.tensor, for_x: tl.tensor, matrices: tl.tensor, x: tl.tensor,
    weights: tl.tensor, sources: tl.int64, weighted_bins: tl.int64,
    edges: tl.tensor, bins: tl.int64, frames: tl.int64, blocks: tl.int64,
    ROWS: tl.constexpr, BINS: tl.constexpr, FRAMES: tl.constexpr,
    CHANNELS: tl.constexpr, WITH_X: tl.constexpr,
) -> None:  # fmt: skip
    """With H for a frame's share of the matrices: xᴴHx / 2, and Σ r Hx over the sources."""
    b, _, f, t, start, stop = place(edges, bins, blocks, 1, BINS)
    j, end = tl.arange(0, ROWS)[:, None, None], tl.where(t == blocks - 1, frames, stop)
    has_row, share = (j < CHANNELS) & (f < bins), 1 / tl.maximum(stop - start, 1).to(tl.float32)
    for first in range(start, end, FRAMES):
        n = first + tl.arange(0, FRAMES)[None, None, :]
        point, has_x = (b * CHANNELS * bins + f) * frames + n, (f < bins) & (n < stop)
        xr, xi = load(x + point + j * bins * frames, has_row & has_x)
        real = tl.full((ROWS, BINS, FRAMES), 0, tl.float32)
        imag = real
        for s in range(sources):
            row = (b * sources + s) * bins + f
            h = matrices + ((row * blocks + t) * CHANNELS + j) * CHANNELS
            yr, yi = apply(h, has_row, x + point, has_x, bins * frames, CHANNELS, False)
            forms = tl.sum(yr * xr + yi * xi, 0, keep_dims=True) * (share / 2)
            tl.store(for_weights + row * frames + n, forms, (f < bins) & (n < end))
            if WITH_X:
                series = ((b * sources + s) * weighted_bins + f % weighted_bins) * frames
                r = tl.load(weights + series + n, has_x, 0.0) * share
                real += r * yr
                imag += r * yi
        if WITH_X:
            store(for_x + point + j * bins * frames, real, imag, has_row & (n < end))
