"""Taking a large signal a few bins at a time, so that plain torch's copies stay small."""

from collections.abc import Callable

from torch import Tensor

from torchdiva.kernels import memory, modes

# A pass copies what it reads, so it takes a large signal in parts. A small one is not worth the
# further operations.
LARGE_BYTES, PARTS = 16 << 20, 4
# On a CPU operations are cheap beside memory, so a part is as small as the last cache holds.
CACHED_BYTES = 5 << 20


def count_parts(x: Tensor, copies: int = 1) -> int:
    """For a pass that makes so many copies of x."""
    size = copies * x.numel() * x.itemsize
    if size < LARGE_BYTES:
        return 1
    parts = size // CACHED_BYTES if x.is_cpu else min(PARTS * copies, PARTS * size // LARGE_BYTES)
    return max(min(parts, x.shape[2] // 2), 1)


def in_parts(
    function: Callable[..., Tensor], x: Tensor, *others: Tensor, copies: int = 1
) -> Tensor:
    """`function(x, *others)`, which treats each bin by itself. The others may have one for all."""
    bins, parts = x.shape[2], count_parts(x, copies)
    if parts == 1:
        return function(x, *others)
    out = None
    for i in range(parts):
        part = slice(i * bins // parts, (i + 1) * bins // parts)
        result = function(*(one[:, :, part] if one.shape[2] > 1 else one for one in (x, *others)))
        if out is None:
            shape = (*result.shape[:2], bins, *result.shape[3:])
            pooled = modes.is_cpu_inference(result)
            out = memory.empty(shape, result.dtype) if pooled else result.new_empty(shape)
        out[:, :, part] = result
        del result
    assert out is not None
    return out
