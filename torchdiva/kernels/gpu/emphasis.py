"""The composites that give `Speech` its gain for each bin. They are small, and many."""

import math
from typing import Any

import triton.language as tl
from torch import Tensor

from torchdiva.kernels.gpu import matrices
from torchdiva.kernels.gpu.launching import kernel, launch, operator
from torchdiva.kernels.gpu.matrices import common_shape, is_complex, place, shared, sharing
from torchdiva.kernels.gpu.numbers import load


@operator(covers=is_complex)
def overlap(left: Tensor, right: Tensor) -> Tensor:
    shape = common_shape(left, right)
    out = left.real.new_empty(*shape, 1)
    inputs = out, *sharing(left, shape), *sharing(right, shape), *shape[1:]
    matrices.launch(_overlap, *inputs, total=math.prod(shape), size=left.shape[4])
    return out


@kernel
def _overlap(
    out: tl.tensor, left: tl.tensor, left_sources: tl.int64, left_blocks: tl.int64,
    right: tl.tensor, right_sources: tl.int64, right_blocks: tl.int64,
    sources: tl.int64, bins: tl.int64, blocks: tl.int64,
    total: tl.int64, size: tl.int64, MATRICES: tl.constexpr, SIDE: tl.constexpr,
) -> None:  # fmt: skip
    m, _j, k, _has_row, has_column = place(total, size, MATRICES, SIDE)
    one = left + shared(m, sources, bins, blocks, left_sources, left_blocks) * size
    other = right + shared(m, sources, bins, blocks, right_sources, right_blocks) * size
    ar, ai = load(one + k, has_column)
    br, bi = load(other + k, has_column)
    real = tl.sum(ar * br + ai * bi, 2, keep_dims=True)
    imag = tl.sum(ar * bi - ai * br, 2, keep_dims=True)
    tl.store(out + m, real * real + imag * imag, m < total)


def _is_plain_power(spectrum: Tensor, share: Tensor, _: Any, emphasis: Any, __: Any) -> bool:
    is_for_each_bin = share.shape[3:] == (1,) and spectrum.shape == share[:, :1].shape
    return is_for_each_bin and isinstance(emphasis, float) and emphasis > 0


@operator(covers=_is_plain_power)
def emphasize(
    spectrum: Tensor, share: Tensor, edges: Tensor | None, emphasis: float, floor: float
) -> Tensor:
    out, (batch, sources, bins, _) = share.new_empty(share.shape), share.shape
    inputs = out, spectrum, share, edges, emphasis, floor, sources, bins
    launch(_emphasize, batch * sources, *inputs, BINS=512, HAS_EDGES=edges is not None)
    return out


@kernel
def _emphasize(
    out: tl.tensor, spectrum: tl.tensor, share: tl.tensor, edges: tl.tensor,
    emphasis: tl.float32, floor: tl.float32, sources: tl.int64, bins: tl.int64,
    BINS: tl.constexpr, HAS_EDGES: tl.constexpr,
) -> None:  # fmt: skip
    """The first round finds the sum that the second divides by."""
    row, total = tl.program_id(0).to(tl.int64), 0.0
    for is_second in tl.static_range(2):
        for first in range(0, bins, BINS):
            f = first + tl.arange(0, BINS)
            own = tl.load(share + row * bins + f, f < bins, 0.0) + floor
            power = tl.load(spectrum + row // sources * bins + f, f < bins, 0.0) * own * own
            gains = tl.exp(emphasis * tl.log(power))
            if HAS_EDGES:
                gains *= tl.load(edges + f + 1, f < bins, 0) - tl.load(edges + f, f < bins, 0)
            if is_second:
                tl.store(out + row * bins + f, gains / total, f < bins)
            else:
                total += tl.sum(gains)
