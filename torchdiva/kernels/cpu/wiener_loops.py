"""The blind Wiener stage's goal and its gradient, for the CPU. `functional.wiener` defines it.

Jobs are as in `frame_loops`. A bin is read from memory once, and its outputs y and e are kept in
scratch, a vector of frames after another, until its sums are known.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from torchdiva.kernels.cpu.compiler import compiled, inlined
from torchdiva.kernels.cpu.correlation_loops import add_correlation, take_totals
from torchdiva.kernels.cpu.lanes import (
    WIDTH,
    add,
    add_product,
    conjugate,
    fetch,
    load,
    negate,
    prefetch,
    reciprocal,
    scale,
    splat,
    stash,
    store,
    total,
)
from torchdiva.kernels.cpu.tiles import scratch

# The rows of the scratch: y, e, 1 / (|y|² + |e|² + faint), and the gradient for m (y + κe).
OWN, REST, GAIN, PULL = range(4)


@compiled
def wiener_correlation(
    first: int,
    last: int,
    out: ndarray,
    x: ndarray,
    image: ndarray,
    whole: ndarray,
    faint: float,
    edges: ndarray,
) -> None:
    _, sources, bins, blocks, channels = image.shape
    kept, sums = _new_scratch(x, blocks), scratch(channels, WIDTH, x)
    real = x.real.dtype.type
    for job in range(first, last):
        b, f = divmod(job, bins)
        for s in range(sources):
            own, rest, joint = _split(kept, x, image, whole, (b, s, f), real(faint), edges[b])
            kappa, k = splat(real(_leak(own, rest, joint))), 0
            for t in range(blocks):
                start, stop = edges[b, t], edges[b, t + 1]
                share = splat(real(1 / max(stop - start, 1)))
                for n in range(start, stop, WIDTH):
                    y, e, presence = _recall(kept, k)
                    goal = scale(add(y, scale(e, kappa)), scale(presence, share))
                    for c in range(channels):
                        add_correlation(sums, c, load(x, (b, c, f, n), stop - n), goal)
                    k += WIDTH
                take_totals(out, (b, s, f, t), sums)


@compiled
def wiener_correlation_backward(
    first: int,
    last: int,
    for_x: ndarray,
    for_image: ndarray,
    for_whole: ndarray,
    gradient: ndarray,
    x: ndarray,
    image: ndarray,
    whole: ndarray,
    faint: float,
    edges: ndarray,
) -> None:
    """`for_whole` is for each source and block."""
    _, sources, bins, blocks, channels = image.shape
    kept, real = _new_scratch(x, blocks), x.real.dtype.type
    image_sums, whole_sums = scratch(channels, WIDTH, x), scratch(channels, WIDTH, x)
    zero, one = splat(real(0)), splat(real(1))
    for job in range(first, last):
        b, f = divmod(job, bins)
        for s in range(sources):
            own, rest, joint = _split(kept, x, image, whole, (b, s, f), real(faint), edges[b])
            leak, for_leak = _leak(own, rest, joint), _pull(kept, x, gradient, (b, s, f), edges[b])
            slope = (1 - leak**2) / (own * rest * max(edges[b, -1], 1)) if leak > 0 else 0.0
            kappa, for_joint, k = splat(real(leak)), splat(real(for_leak * slope)), 0
            own_offset, rest_offset = splat(real(-joint / own)), splat(real(-joint / rest))
            for t in range(blocks):
                start, stop = edges[b, t], edges[b, t + 1]
                share = splat(real(1 / max(stop - start, 1)))
                for n in range(start, stop, WIDTH):
                    (y, e, presence), pull = _recall(kept, k), fetch(kept, (PULL, k))
                    leaky = add(y, scale(e, kappa))
                    for_ratio = scale(add_product(zero, pull, leaky), fetch(kept, (GAIN, k)))
                    for_own = scale(for_ratio, add(one, negate(presence)))
                    for_own = add(for_own, scale(add_product(own_offset, e, e), for_joint))
                    for_rest = scale(for_ratio, negate(presence))
                    for_rest = add(for_rest, scale(add_product(rest_offset, y, y), for_joint))
                    pull = scale(pull, presence)
                    for_e = add(scale(pull, kappa), scale(e, add(for_rest, for_rest)))
                    # Since e = whole − y, the whole has its gradient, and y loses as much.
                    for_y = add(add(pull, scale(y, add(for_own, for_own))), negate(for_e))
                    goal = scale(leaky, scale(presence, share))
                    for c in range(channels):
                        frames = load(x, (b, c, f, n), stop - n)
                        add_correlation(image_sums, c, frames, for_y)
                        add_correlation(whole_sums, c, frames, for_e)
                        part = load(for_x, (b, c, f, n), stop - n) if s else zero
                        part = add_product(part, goal, conjugate(splat(gradient[b, s, f, t, c])))
                        part = add_product(part, for_y, conjugate(splat(image[b, s, f, t, c])))
                        part = add_product(part, for_e, conjugate(splat(whole[b, 0, f, 0, c])))
                        store(for_x, (b, c, f, n), stop - n, part)
                        prefetch(for_x, (b, c, f + 1, n))
                    k += WIDTH
                take_totals(for_image, (b, s, f, t), image_sums)
                take_totals(for_whole, (b, s, f, t), whole_sums)
        for_x[b, :, f, edges[b, -1] :] = 0


@inlined
def _new_scratch(x: ndarray, blocks: int) -> ndarray:
    return scratch(PULL + 1, (x.shape[3] // WIDTH + blocks) * WIDTH, x)


@compiled
def _split(
    kept: ndarray,
    x: ndarray,
    image: ndarray,
    whole: ndarray,
    where: tuple[int, int, int],
    faint: float,
    edges: ndarray,
) -> tuple[float, float, float]:
    """Keep one bin's outputs. It returns the means of |y|² + faint, |e|² + faint and |y|²|e|²."""
    (b, s, f), k = where, 0
    own_sums = rest_sums = joint_sums = zero = splat(x.dtype.type(0))
    for t in range(len(edges) - 1):
        stop = edges[t + 1]
        for n in range(edges[t], stop, WIDTH):
            y = heard = zero
            for c in range(x.shape[1]):
                prefetch(x, (b, c, f + 1, n))
                frames = load(x, (b, c, f, n), stop - n)
                y = add_product(y, frames, splat(image[b, s, f, t, c]))
                heard = add_product(heard, frames, splat(whole[b, 0, f, 0, c]))
            e = add(heard, negate(y))
            own, rest = add_product(zero, y, y), add_product(zero, e, e)
            own_sums, rest_sums = add(own_sums, own), add(rest_sums, rest)
            joint_sums = add(joint_sums, scale(own, rest))
            stash(kept, (OWN, k), y)
            stash(kept, (REST, k), e)
            stash(kept, (GAIN, k), reciprocal(add(add(own, rest), splat(faint))))
            k += WIDTH
    share = 1 / max(edges[-1], 1)
    own_mean, rest_mean = total(own_sums).real * share, total(rest_sums).real * share
    return own_mean + faint, rest_mean + faint, total(joint_sums).real * share


@compiled
def _pull(
    kept: ndarray, x: ndarray, gradient: ndarray, where: tuple[int, int, int], edges: ndarray
) -> float:
    """Keep one bin's gradient for m (y + κe). It returns that for κ."""
    (b, s, f), k = where, 0
    sums = zero = splat(x.dtype.type(0))
    for t in range(len(edges) - 1):
        start, stop = edges[t], edges[t + 1]
        share = splat(x.dtype.type(1 / max(stop - start, 1)))
        for n in range(start, stop, WIDTH):
            pull = zero
            for c in range(x.shape[1]):
                frames = load(x, (b, c, f, n), stop - n)
                pull = add_product(pull, frames, splat(gradient[b, s, f, t, c]))
            (_, e, presence), pull = _recall(kept, k), scale(pull, share)
            stash(kept, (PULL, k), pull)
            sums = add_product(sums, pull, scale(e, presence))
            k += WIDTH
    return total(sums).real


@inlined
def _recall(kept: ndarray, k: int) -> tuple[Any, Any, Any]:
    """y, e and the presence m."""
    y = fetch(kept, (OWN, k))
    presence = scale(add_product(splat(kept.dtype.type(0)), y, y), fetch(kept, (GAIN, k)))
    return y, fetch(kept, (REST, k)), presence


@inlined
def _leak(own: float, rest: float, joint: float) -> float:
    return np.tanh(np.maximum(joint / (own * rest) - 1, 0))
