"""The kernels that multiply a vector by a square matrix, and scale it by the result."""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdiva.kernels import numerics
from torchdiva.kernels.gpu.launching import kernel, operator
from torchdiva.kernels.gpu.matrices import (
    common_shape,
    is_complex,
    launch,
    load_matrices,
    place,
    shared,
    sharing,
    times,
    turned,
)
from torchdiva.kernels.gpu.numbers import at_least, load, store


@operator(covers=is_complex)
def quadratic(matrices: Tensor, vectors: Tensor) -> Tensor:
    out = vectors.real.new_empty(common_shape(matrices, vectors))
    return _from_forms(out, matrices, vectors, None, 0.0, "form")


@operator(covers=is_complex)
def normalize(matrices: Tensor, vectors: Tensor) -> Tensor:
    out = vectors.new_empty(*common_shape(matrices, vectors), vectors.shape[4])
    return _from_forms(out, matrices, vectors, None, numerics.least_form(out.dtype), "unit")


@operator(covers=is_complex)
def image_at(microphone: Tensor, w: Tensor, covariances: Tensor) -> Tensor:
    out = w.new_empty(*common_shape(microphone, w, covariances), w.shape[4])
    return _from_forms(out, covariances, w, microphone, torch.finfo(out.dtype).eps, "image")


def _from_forms(
    out: Tensor, matrices: Tensor, vectors: Tensor, others: Tensor | None, floor: float, kind: str
) -> Tensor:
    shape, size = out.shape[:4], vectors.shape[4]
    third = (None, 1, 1) if others is None else sharing(others, shape)
    inputs = *sharing(matrices, shape), *sharing(vectors, shape), *third, floor, *shape[1:]
    launch(_forms, out, *inputs, total=math.prod(shape), size=size, KIND=kind)
    return out


@kernel
def _forms(
    out: tl.tensor, matrices: tl.tensor, a_sources: tl.int64, a_blocks: tl.int64,
    vectors: tl.tensor, w_sources: tl.int64, w_blocks: tl.int64,
    others: tl.tensor, u_sources: tl.int64, u_blocks: tl.int64, floor: tl.float32,
    sources: tl.int64, bins: tl.int64, blocks: tl.int64, total: tl.int64, size: tl.int64,
    MATRICES: tl.constexpr, SIDE: tl.constexpr, KIND: tl.constexpr,
) -> None:  # fmt: skip
    """The "form" wᴴAw, the "unit" w / √(wᴴAw), or the "image" w (Aw)ᴴu / (wᴴAw)."""
    m, j, k, has_row, has_column = place(total, size, MATRICES, SIDE)
    own = shared(m, sources, bins, blocks, a_sources, a_blocks)
    ar, ai = load_matrices(matrices, own, j, k, size, has_row & has_column)
    w = vectors + shared(m, sources, bins, blocks, w_sources, w_blocks) * size
    wr, wi = load(w + k, has_column)
    pr, pi = times(ar, ai, wr, wi)
    wr, wi = load(w + j, has_row)
    form = tl.sum(wr * pr + wi * pi, 1, keep_dims=True)
    if KIND == "form":
        tl.store(out + m, form, m < total)
    elif KIND == "unit":
        gain = tl.rsqrt(at_least(form, 0.0) + floor)
        store(out + m * size + j, wr * gain, wi * gain, has_row)
    else:
        u = others + shared(m, sources, bins, blocks, u_sources, u_blocks) * size
        ur, ui = load(u + j, has_row)
        gain = 1 / (at_least(form, 0.0) + floor)
        gr = tl.sum(gain * pr * ur + gain * pi * ui, 1, keep_dims=True)
        gi = tl.sum(gain * pr * ui - gain * pi * ur, 1, keep_dims=True)
        store(out + m * size + j, wr * gr - wi * gi, wr * gi + wi * gr, has_row)


def _has_one_for_each(matrices: Tensor, vectors: Tensor, count: int) -> bool:
    return is_complex(matrices) and matrices.shape[:-1] == vectors.shape


@operator(covers=_has_one_for_each)
def power_steps(matrices: Tensor, vectors: Tensor, count: int) -> Tensor:
    out, least = vectors.new_empty(vectors.shape), numerics.least_scale(vectors.dtype)
    inputs = out, matrices, vectors, count, least
    launch(_power_steps, *inputs, total=out.shape[:4].numel(), size=out.shape[4])
    return out


@kernel
def _power_steps(
    out: tl.tensor, matrices: tl.tensor, vectors: tl.tensor, count: tl.int64, least: tl.float32,
    total: tl.int64, size: tl.int64, MATRICES: tl.constexpr, SIDE: tl.constexpr,
) -> None:  # fmt: skip
    m, j, k, has_row, has_column = place(total, size, MATRICES, SIDE)
    ar, ai = load_matrices(matrices, m, j, k, size, has_row & has_column)
    wr, wi = load(vectors + m * size + k, has_column)
    for _ in range(count):
        wr, wi, _gain = _step(ar, ai, wr, wi, least)
    store(out + m * size + k, wr, wi, has_column)


@operator(covers=lambda _, *inputs: _has_one_for_each(*inputs))
def power_steps_backward(
    gradient: Tensor, matrices: Tensor, vectors: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    found = matrices.new_empty(matrices.shape), vectors.new_empty(vectors.shape)
    inputs = *found, gradient, matrices, vectors, count, numerics.least_scale(vectors.dtype)
    launch(_power_gradients, *inputs, total=vectors.shape[:4].numel(), size=vectors.shape[4])
    return found


@kernel
def _power_gradients(
    for_matrices: tl.tensor, for_vectors: tl.tensor, gradient: tl.tensor,
    matrices: tl.tensor, vectors: tl.tensor, count: tl.int64, least: tl.float32,
    total: tl.int64, size: tl.int64, MATRICES: tl.constexpr, SIDE: tl.constexpr,
) -> None:  # fmt: skip
    """From the last step back. Each is reached afresh, which costs less than to keep them all."""
    m, j, k, has_row, has_column = place(total, size, MATRICES, SIDE)
    ar, ai = load_matrices(matrices, m, j, k, size, has_row & has_column)
    start_r, start_i = load(vectors + m * size + k, has_column)
    gr, gi = load(gradient + m * size + k, has_column)
    real = tl.full((MATRICES, SIDE, SIDE), 0, tl.float32)
    imag = real
    for done in range(count):
        wr, wi = start_r, start_i
        for _ in range(count - 1 - done):
            wr, wi, _gain = _step(ar, ai, wr, wi, least)
        next_r, next_i, gain = _step(ar, ai, wr, wi, least)
        along = tl.where(done == 0, tl.sum(next_r * gr + next_i * gi, 2, keep_dims=True), 0.0)
        hr, hi = turned((gr - along * next_r) * gain, (gi - along * next_i) * gain)
        real += hr * wr + hi * wi
        imag += hi * wr - hr * wi
        gr = tl.sum(ar * hr + ai * hi, 1, keep_dims=True)
        gi = tl.sum(ar * hi - ai * hr, 1, keep_dims=True)
    store(for_matrices + (m * size + j) * size + k, real, imag, has_row & has_column)
    store(for_vectors + m * size + k, gr, gi, has_column)


@triton.jit
def _step(
    ar: tl.tensor, ai: tl.tensor, wr: tl.tensor, wi: tl.tensor, least: tl.float32
) -> tuple[tl.tensor, ...]:
    """Aw / ‖Aw‖ and 1 / ‖Aw‖. Both vectors lie along the columns."""
    pr, pi = times(ar, ai, wr, wi)
    gain = 1 / at_least(tl.sqrt(tl.sum(pr * pr + pi * pi, 1, keep_dims=True)), least)
    pr, pi = turned(pr * gain, pi * gain)
    return pr, pi, gain
