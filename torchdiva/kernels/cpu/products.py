"""The innermost step of a product of real matrices, which keeps the multipliers busy.

A `Lanes` holds two vectors of real numbers here, and a group of them fills the registers.
"""

from typing import Any

from numpy import ndarray

from torchdiva.kernels.cpu.compiler import compiled, inlined
from torchdiva.kernels.cpu.lanes import WIDTH, add, fetch, load, scale, splat, stash

GROUP = 6
# The real numbers in a `Lanes`.
PAIR = 2 * WIDTH


@inlined
def round_up(count: int, step: int) -> int:
    return -(-count // step) * step


@compiled
def mix(out: ndarray, gains: ndarray, signals: ndarray, starts: ndarray, frames: int) -> None:
    """out[s, n] = Σₖ gains[k, s] signals[starts[k] + n], for whole groups of s and pairs of n."""
    for n in range(0, frames, PAIR):
        for s in range(0, len(out), GROUP):
            group = new_group(out)
            for k in range(len(starts)):
                group = add_scaled(group, fetch(signals, (starts[k] + n,)), numbers(gains, k, s))
            for k in range(GROUP):
                stash(out, (s + k, n), group[k])


@inlined
def new_group(like: ndarray) -> Any:
    zero = splat(like.dtype.type(0))
    return zero, zero, zero, zero, zero, zero


@inlined
def add_scaled(sums: Any, lanes: Any, gains: Any) -> Any:
    return (
        add(sums[0], scale(lanes, gains[0])),
        add(sums[1], scale(lanes, gains[1])),
        add(sums[2], scale(lanes, gains[2])),
        add(sums[3], scale(lanes, gains[3])),
        add(sums[4], scale(lanes, gains[4])),
        add(sums[5], scale(lanes, gains[5])),
    )


@inlined
def vectors(array: ndarray, start: int) -> Any:
    return (
        load(array, (start,), WIDTH),
        load(array, (start + WIDTH,), WIDTH),
        load(array, (start + 2 * WIDTH,), WIDTH),
        load(array, (start + 3 * WIDTH,), WIDTH),
        load(array, (start + 4 * WIDTH,), WIDTH),
        load(array, (start + 5 * WIDTH,), WIDTH),
    )


@inlined
def numbers(matrix: ndarray, i: int, j: int) -> Any:
    return (
        splat(matrix[i, j]),
        splat(matrix[i, j + 1]),
        splat(matrix[i, j + 2]),
        splat(matrix[i, j + 3]),
        splat(matrix[i, j + 4]),
        splat(matrix[i, j + 5]),
    )
