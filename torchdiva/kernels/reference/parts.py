"""Taking a large signal a few bins at a time, so that plain torch's copies stay small."""

from collections.abc import Callable

from torch import Tensor

# A signal of this size is taken in so many parts. A smaller one is not worth the operations.
LARGE_BYTES, PARTS = 16 << 20, 4


def count_parts(x: Tensor, copies: int = 1) -> int:
    """For a pass that makes so many copies of x."""
    size = copies * x.numel() * x.itemsize
    if size < LARGE_BYTES:
        return 1
    return max(min(PARTS * copies, PARTS * size // LARGE_BYTES, x.shape[2] // 2), 1)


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
            out = result.new_empty(*result.shape[:2], bins, *result.shape[3:])
        out[:, :, part] = result
        del result
    assert out is not None
    return out
