"""Neighbouring bins side by side, one in each lane.

All bins go through the same small algebra, so that a loop written for one serves `WIDTH` at once,
whatever the number of channels. A tile is scratch with a row for each real number and a column for
each bin. Arrays are (batch, source or channel, freq, rest), with the rest as real numbers, and a
source axis of size one is shared.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from torchdiva.kernels.cpu.compiler import compiled, inlined
from torchdiva.kernels.cpu.lanes import (
    CACHE_LINE,
    WIDTH,
    fetch,
    load,
    prefetch,
    stash,
    store,
    transpose,
)


def count(bins: int) -> int:
    """The jobs of one item."""
    return -(-bins // WIDTH)


@inlined
def place(job: int, bins: int) -> tuple[int, int]:
    """The item of a job, and its first bin."""
    item, tile = divmod(job, -(-bins // WIDTH))
    return item, tile * WIDTH


@compiled
def scratch(rows: int, columns: int, like: ndarray) -> ndarray:
    """Zeros that begin where a cache line does, or else each vector would straddle two."""
    spare = np.zeros(rows * columns + CACHE_LINE, like.dtype)
    skip = -np.intp(spare.ctypes.data) % CACHE_LINE // spare.itemsize
    return spare[skip : skip + rows * columns].reshape(rows, columns)


@inlined
def new_tile(rows: int, like: ndarray) -> ndarray:
    """For so many real numbers, with room to finish the last square."""
    return scratch(rows + WIDTH, WIDTH, like)


@inlined
def get(tile: ndarray, index: int) -> Any:
    """The complex number of this index, in every bin."""
    return fetch(tile, (2 * index, 0))


@inlined
def put(tile: ndarray, index: int, lanes: Any) -> None:
    stash(tile, (2 * index, 0), lanes)


@compiled
def _read(
    tile: ndarray, array: ndarray, where: tuple[int, int, int], start: int, size: int
) -> None:
    """`array[where][start : start + size]` and the same of the next bins, or of the last."""
    b, s, f = where[0], min(where[1], array.shape[1] - 1), where[2]
    for lane in range(WIDTH):
        bin_ = min(f + lane, array.shape[2] - 1)
        for k in range(0, size, WIDTH):
            prefetch(array, (b, s, bin_, start + size + k))
            store(tile, (k + lane, 0), WIDTH, load(array, (b, s, bin_, start + k), size - k))
    for k in range(0, size, WIDTH):
        transpose(tile, (k, 0))


@inlined
def read_block(
    tile: ndarray, array: ndarray, where: tuple[int, int, int], t: int, size: int
) -> None:
    """Block t, of so many complex numbers. If one block serves all, the tile already has it."""
    if 2 * size * t < array.shape[3]:
        _read(tile, array, where, 2 * size * t, 2 * size)


@compiled
def write(
    array: ndarray, where: tuple[int, int, int], start: int, size: int, tile: ndarray
) -> None:
    """From the tile to `array[where][start : start + size]`. What the tile held is lost."""
    b, s, f = where
    for k in range(0, size, WIDTH):
        transpose(tile, (k, 0))
    for lane in range(min(WIDTH, array.shape[2] - f)):
        for k in range(0, size, WIDTH):
            store(array, (b, s, f + lane, start + k), size - k, load(tile, (k + lane, 0), WIDTH))


@inlined
def write_block(
    array: ndarray, where: tuple[int, int, int], t: int, size: int, tile: ndarray
) -> None:
    write(array, where, 2 * size * t, 2 * size, tile)
