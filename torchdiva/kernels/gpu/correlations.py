"""The passes that give a vector or a sum for each block."""

from typing import Any

import triton.language as tl
from torch import Tensor

from torchdiva.kernels.gpu import frames
from torchdiva.kernels.gpu.frames import for_each_block, place
from torchdiva.kernels.gpu.launching import kernel, operator
from torchdiva.kernels.gpu.numbers import load, store


@operator()
def correlate(x: Tensor, y: Tensor, edges: Tensor, capacity: int) -> Tensor:
    return _correlations(x, y, None, edges)


def _has_weights_for_each(filters: Tensor, x: Tensor, weights: Tensor, *_: Any) -> bool:
    return weights.shape == (*filters.shape[:2], *x.shape[2:])


@operator(covers=_has_weights_for_each)
def weighted_correlation(
    filters: Tensor, x: Tensor, weights: Tensor, edges: Tensor, capacity: int
) -> Tensor:
    return _correlations(x, weights, for_each_block(filters, x, edges.shape[1] - 1), edges)


def _correlations(x: Tensor, y: Tensor, filters: Tensor | None, edges: Tensor) -> Tensor:
    sources, channels = y.shape[1], x.shape[1]
    out = x.new_empty(*y.shape[:3], edges.shape[1] - 1, channels)
    shape: dict[str, Any] = {"rows": channels, "groups": sources, "FILTERS": filters is not None}
    frames.launch(_correlate, out, x, y, filters, sources, channels, x=x, edges=edges, **shape)
    return out


@kernel
def _correlate(
    out: tl.tensor, x: tl.tensor, y: tl.tensor, filters: tl.tensor,
    sources: tl.int64, channels: tl.int64,
    edges: tl.tensor, bins: tl.int64, frames: tl.int64, blocks: tl.int64,
    ROWS: tl.constexpr, BINS: tl.constexpr, FRAMES: tl.constexpr, FILTERS: tl.constexpr,
) -> None:  # fmt: skip
    """Σ x y*. With filters, y holds weights r, and this is the mean of x (r wᴴx)*."""
    b, s, f, t, start, stop = place(edges, bins, blocks, sources, BINS)
    row, c = (b * sources + s) * bins + f, tl.arange(0, ROWS)[:, None, None]
    entry, has_entry = (row * blocks + t) * channels + c, (c < channels) & (f < bins)
    if FILTERS:
        wr, wi = load(filters + entry, has_entry)
    real = tl.full((ROWS, BINS, FRAMES), 0, tl.float32)
    imag = real
    for first in range(start, stop, FRAMES):
        n = first + tl.arange(0, FRAMES)[None, None, :]
        xr, xi = load(x + ((b * channels + c) * bins + f) * frames + n, has_entry & (n < stop))
        if FILTERS:
            r = tl.load(y + row * frames + n, (f < bins) & (n < stop), 0.0)
            r /= (stop - start).to(tl.float32)
            yr = r * tl.sum(wr * xr + wi * xi, 0, keep_dims=True)
            yi = r * tl.sum(wr * xi - wi * xr, 0, keep_dims=True)
        else:
            yr, yi = load(y + row * frames + n, (f < bins) & (n < stop))
        real += xr * yr + xi * yi
        imag += xi * yr - xr * yi
    store(out + entry, tl.sum(real, 2, keep_dims=True), tl.sum(imag, 2, keep_dims=True), has_entry)


@operator(covers=lambda _, *inputs: _has_weights_for_each(*inputs))
def weighted_correlation_backward(
    gradient: Tensor,
    filters: Tensor,
    x: Tensor,
    weights: Tensor,
    edges: Tensor,
    capacity: int,
    with_x: bool = True,
) -> tuple[Tensor, Tensor, Tensor]:
    for_x, for_weights = x.new_empty(x.shape if with_x else 0), weights.new_empty(weights.shape)
    inputs = for_weights, for_x, gradient, filters, x, weights, weights.shape[1], x.shape[1]
    frames.launch(_correlation_gradients, *inputs, x=x, edges=edges, rows=x.shape[1], WITH_X=with_x)
    # Ê[r x xᴴ] is its own adjoint.
    return weighted_correlation(gradient, x, weights, edges, capacity), for_x, for_weights


@kernel
def _correlation_gradients(
    for_weights: tl.tensor, for_x: tl.tensor, gradient: tl.tensor, filters: tl.tensor,
    x: tl.tensor, weights: tl.tensor, sources: tl.int64, channels: tl.int64,
    edges: tl.tensor, bins: tl.int64, frames: tl.int64, blocks: tl.int64,
    ROWS: tl.constexpr, BINS: tl.constexpr, FRAMES: tl.constexpr, WITH_X: tl.constexpr,
) -> None:  # fmt: skip
    """Re u*v and Σ r (gu + wv), where g is a frame's share of the gradient, u = wᴴx, v = gᴴx."""
    b, _, f, t, start, stop = place(edges, bins, blocks, 1, BINS)
    c, end = tl.arange(0, ROWS)[:, None, None], tl.where(t == blocks - 1, frames, stop)
    has_entry, size = (c < channels) & (f < bins), tl.maximum(stop - start, 1).to(tl.float32)
    for first in range(start, end, FRAMES):
        n = first + tl.arange(0, FRAMES)[None, None, :]
        point = ((b * channels + c) * bins + f) * frames + n
        xr, xi = load(x + point, has_entry & (n < stop))
        real = tl.full((ROWS, BINS, FRAMES), 0, tl.float32)
        imag = real
        for s in range(sources):
            row = (b * sources + s) * bins + f
            wr, wi = load(filters + (row * blocks + t) * channels + c, has_entry)
            gr, gi = load(gradient + (row * blocks + t) * channels + c, has_entry)
            gr, gi = gr / size, gi / size
            ur = tl.sum(wr * xr + wi * xi, 0, keep_dims=True)
            ui = tl.sum(wr * xi - wi * xr, 0, keep_dims=True)
            vr = tl.sum(gr * xr + gi * xi, 0, keep_dims=True)
            vi = tl.sum(gr * xi - gi * xr, 0, keep_dims=True)
            tl.store(for_weights + row * frames + n, ur * vr + ui * vi, (f < bins) & (n < end))
            if WITH_X:
                r = tl.load(weights + row * frames + n, (f < bins) & (n < stop), 0.0)
                real += r * (gr * ur - gi * ui + wr * vr - wi * vi)
                imag += r * (gr * ui + gi * ur + wr * vi + wi * vr)
        if WITH_X:
            store(for_x + point, real, imag, has_entry & (n < end))


@operator()
def block_sums(signal: Tensor, edges: Tensor, capacity: int) -> Tensor:
    out, signal = signal.new_empty(*signal.shape[:3], edges.shape[1] - 1), signal.flatten(1, 2)
    frames.launch(_block_sums, out, signal, x=signal[:, None], edges=edges, rows=1)
    return out


@kernel
def _block_sums(
    out: tl.tensor, signal: tl.tensor,
    edges: tl.tensor, bins: tl.int64, frames: tl.int64, blocks: tl.int64,
    ROWS: tl.constexpr, BINS: tl.constexpr, FRAMES: tl.constexpr,
) -> None:  # fmt: skip
    """The bins are those of all sources."""
    b, _, f, t, start, stop = place(edges, bins, blocks, 1, BINS)
    row, sums = b * bins + f, tl.full((ROWS, BINS, FRAMES), 0, tl.float32)
    for first in range(start, stop, FRAMES):
        n = first + tl.arange(0, FRAMES)[None, None, :]
        sums += tl.load(signal + row * frames + n, (f < bins) & (n < stop), 0.0)
    tl.store(out + row * blocks + t, tl.sum(sums, 2, keep_dims=True), f < bins)
