"""What the passes over the frames share.

A program takes one block of a few bins. Its tiles are (row, bin, frame): a warp has a bin, and each
thread a frame with all of its rows, so that sums over channels or sources stay within the thread.
"""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchdiva.kernels.gpu import launching
from torchdiva.kernels.gpu.launching import WARP, count, padded, tile
from torchdiva.kernels.gpu.numbers import load


def launch(
    function: Any, *inputs: Any, x: Tensor, edges: Tensor, rows: int, groups: int = 1, **fixed: Any
) -> None:
    """With so many programs for each block and tile of bins of x.

    After the inputs, the kernel takes the edges, and the numbers of bins, frames and blocks.
    """
    (batch, _, bins, frames), blocks, rows = x.shape, edges.shape[1] - 1, padded(rows)
    # Beyond eight rows, the four warps share them, or their registers would spill.
    some = tile(min(max(WARP // rows, 1), 4), bins)
    programs = batch * count(bins, some) * blocks * groups
    sizes = {"ROWS": rows, "BINS": some, "FRAMES": min(tile(WARP, frames), 4 * WARP)}
    launching.launch(function, programs, *inputs, edges, bins, frames, blocks, **sizes, **fixed)


def for_each_block(filters: Tensor, x: Tensor, blocks: int) -> Tensor:
    """Filters or matrices for every item, bin and block."""
    return filters.expand(len(x), -1, x.shape[2], blocks, *filters.shape[4:])


@triton.jit
def place(
    edges: tl.tensor, bins: tl.int64, blocks: tl.int64, groups: tl.int64, BINS: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """This program's item, group, bins and block, and where that starts and stops."""
    i, tiles = tl.program_id(0).to(tl.int64), (bins + BINS - 1) // BINS
    group, i = i % groups, i // groups  # Neighbours read the same frames, so the cache serves them.
    t, i = i % blocks, i // blocks
    b, f = i // tiles, i % tiles * BINS + tl.arange(0, BINS)[None, :, None]
    edge = edges + b * (blocks + 1) + t
    return b, group, f, t, tl.load(edge), tl.load(edge + 1)


@triton.jit
def apply(
    w: tl.tensor,
    has_w: tl.tensor,
    x: tl.tensor,
    has_x: tl.tensor,
    step: tl.int64,
    CHANNELS: tl.constexpr,
    CONJUGATE: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """wᴴx, or wᵀx. Both point to their first channel, and those of x are a `step` apart."""
    real, imag = 0.0, 0.0
    for c in tl.static_range(CHANNELS):
        wr, wi = load(w + c, has_w)
        xr, xi = load(x + c * step, has_x)
        if CONJUGATE:
            wi = -wi
        real += wr * xr - wi * xi
        imag += wr * xi + wi * xr
    return real, imag
