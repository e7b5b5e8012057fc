"""The network of the learned source model, for the CPU. It defines what these compute.

Here its signals are (batch, band, feature, frame), so that the lanes are frames.
"""

import numpy as np
from numpy import ndarray

from torchdiva.kernels.cpu.compiler import compiled
from torchdiva.kernels.cpu.lanes import (
    WIDTH,
    add,
    at_least,
    inverse_root,
    load,
    negate,
    prefetch,
    scale,
    splat,
    store,
    total,
)
from torchdiva.kernels.cpu.products import (
    GROUP,
    PAIR,
    add_scaled,
    mix,
    new_group,
    numbers,
    round_up,
)
from torchdiva.kernels.cpu.tiles import scratch

# Winograd's F(4, 3): four bands of a convolution take six products where they would take twelve.
# Each matrix has a row for each thing that goes in, and a column for each result.
BANDS = 4
_FROM_BANDS = np.array(
    [
        [4, 0, 0, 0, 0, 0],
        [0, -4, 4, -2, 2, 4],
        [-5, -4, -4, -1, -1, 0],
        [0, 1, -1, 2, -2, -5],
        [1, 1, 1, 1, 1, 0],
        [0, 0, 0, 0, 0, 1],
    ]
)
_FROM_TAPS = np.array([[6, -4, -4, 1, 1, 0], [0, -4, 4, 2, -2, 0], [0, -4, -4, 4, 4, 24]]) / 24
_TO_BANDS = np.vstack([np.vander([0, 1, -1, 2, -2], GROUP, increasing=True), np.eye(GROUP)[3]])


@compiled
def convolve(
    first: int,
    last: int,
    out: ndarray,
    x: ndarray,
    weight: ndarray,
    dilation: int,
    for_bands: ndarray,
    for_frames: ndarray,
    skip: ndarray,
) -> None:
    """A job is so many `BANDS` of one item. `for_frames` and `skip` may be empty."""
    if first == last:
        return
    (_, bands, inputs, frames), outputs = x.shape, len(weight)
    from_bands, to_bands = _FROM_BANDS.astype(x.dtype), _TO_BANDS.astype(x.dtype)
    gains, whole = _transformed(weight), round_up(frames, PAIR)
    size = whole + round_up(2 * dilation, WIDTH)
    rows = scratch(GROUP, inputs * size, x)
    sums = scratch(GROUP * gains.shape[2], whole, x).reshape(GROUP, gains.shape[2], whole)
    starts = np.empty(3 * inputs, np.intp)
    for k in range(len(starts)):
        starts[k] = k // 3 * size + k % 3 * dilation
    for job in range(first, last):
        b, tile = divmod(job, -(-bands // BANDS))
        f = tile * BANDS
        for c in range(inputs):
            for n in range(0, frames, WIDTH):
                group = new_group(x)
                for i in range(max(1 - f, 0), min(bands + 1 - f, GROUP)):
                    prefetch(x, (b, f + i - 1, c + 2, n))
                    values = load(x, (b, f + i - 1, c, n), frames - n)
                    group = add_scaled(group, values, numbers(from_bands, i, 0))
                for i in range(GROUP):
                    store(rows, (i, c * size + dilation + n), WIDTH, group[i])
        for i in range(GROUP):
            mix(sums[i], gains[i], rows[i], starts, frames)
        for s in range(outputs):
            for n in range(0, frames, WIDTH):
                group = new_group(x)
                for i in range(GROUP):
                    group = add_scaled(group, load(sums, (i, s, n), WIDTH), numbers(to_bands, i, 0))
                for i in range(BANDS):
                    if f + i < bands:
                        y = add(group[i], splat(for_bands[b, f + i, s, 0]))
                        if for_frames.size:
                            y = add(y, load(for_frames, (b, 0, s, n), frames - n))
                        if skip.size:
                            prefetch(skip, (b, f + i, s + 2, n))
                            y = add(y, load(skip, (b, f + i, s, n), frames - n))
                        prefetch(out, (b, f + i, s + 2, n))
                        store(out, (b, f + i, s, n), frames - n, y)


@compiled
def _transformed(weight: ndarray) -> ndarray:
    """The gains of each of the six products, as `mix` takes them."""
    outputs, inputs, _, _ = weight.shape
    gains = np.zeros((GROUP, 3 * inputs, round_up(outputs, GROUP)), weight.dtype)
    for s in range(outputs):
        for c in range(inputs):
            for t in range(3):
                below, level, above = weight[s, c, 0, t], weight[s, c, 1, t], weight[s, c, 2, t]
                for i in range(GROUP):
                    value = _FROM_TAPS[0, i] * below + _FROM_TAPS[1, i] * level
                    gains[i, 3 * c + t, s] = value + _FROM_TAPS[2, i] * above
    return gains


@compiled
def activate(
    first: int,
    last: int,
    out: ndarray,
    over_bands: ndarray,
    over_frames: ndarray,
    hidden: ndarray,
    valid: ndarray,
    band_weights: ndarray,
    gains: ndarray,
    shifts: ndarray,
    epsilon: float,
) -> None:
    """A job is one item."""
    _, bands, width, frames = hidden.shape
    zero, moments = splat(out.dtype.type(0)), scratch(2, round_up(frames, WIDTH), out)
    for b in range(first, last):
        over_bands[b] = 0
        for f in range(bands):
            _standardize(moments, hidden, b, f, epsilon)
            for k in range(width):
                gain, shift, weight = (
                    splat(gains[k]),
                    splat(shifts[k]),
                    splat(band_weights[f, 0, k]),
                )
                sums = zero
                for n in range(0, frames, WIDTH):
                    count = frames - n
                    prefetch(hidden, (b, f + 1, k, n))
                    x = add(load(hidden, (b, f, k, n), count), load(moments, (0, n), WIDTH))
                    x = add(scale(scale(x, load(moments, (1, n), WIDTH)), gain), shift)
                    x = at_least(scale(x, load(valid, (b, n), count)), zero)
                    store(out, (b, f, k, n), count, x)
                    sums = add(sums, x)
                    pooled = add(load(over_bands, (b, k, n), count), scale(x, weight))
                    store(over_bands, (b, k, n), count, pooled)
                over_frames[b, f, 0, k] = total(sums).real


@compiled
def _standardize(moments: ndarray, hidden: ndarray, b: int, f: int, epsilon: float) -> None:
    """What to add to each frame's features, and what to multiply them by then."""
    (_, _, width, frames), real = hidden.shape, hidden.dtype.type
    for n in range(0, frames, WIDTH):
        sums = squares = splat(real(0))
        for k in range(width):
            sums = add(sums, load(hidden, (b, f, k, n), frames - n))
        offset = negate(scale(sums, splat(real(1 / width))))
        for k in range(width):
            centred = add(load(hidden, (b, f, k, n), frames - n), offset)
            squares = add(squares, scale(centred, centred))
        variance = add(scale(squares, splat(real(1 / width))), splat(real(epsilon)))
        store(moments, (0, n), WIDTH, offset)
        store(moments, (1, n), WIDTH, inverse_root(variance))
