"""Weighted sums of the blocks' statistics, for the CPU. `reference` says what each loop computes.

Jobs and operands are as in `matrix_loops`. No tile is needed, since all entries are treated alike.
"""

from numpy import ndarray

from torchdiva.kernels.cpu.compiler import compiled, inlined
from torchdiva.kernels.cpu.lanes import WIDTH, add, load, scale, splat, store
from torchdiva.kernels.cpu.tiles import place


@compiled
def combine(first: int, last: int, out: ndarray, parts: ndarray, coefficients: ndarray) -> None:
    _, sources, bins, _ = out.shape
    for job in range(first, last):
        b, lowest = place(job, bins)
        for s in range(sources):
            for f in range(lowest, min(lowest + WIDTH, bins)):
                add_up(out, (b, s, f), parts, coefficients[b, s, f])


@inlined
def add_up(out: ndarray, where: tuple[int, int, int], parts: ndarray, gains: ndarray) -> None:
    """Σₜ cₜAᵗ in one bin."""
    (b, s, f), size = where, out.shape[3]
    shared = min(s, parts.shape[1] - 1)
    for k in range(0, size, WIDTH):
        sums = splat(out.dtype.type(0))
        for t in range(len(gains)):
            entries = load(parts, (b, shared, f, t * size + k), size - k)
            sums = add(sums, scale(entries, splat(gains[t])))
        store(out, (b, s, f, k), size - k, sums)


@compiled
def add_scaled(
    first: int, last: int, out: ndarray, parts: ndarray, coefficients: ndarray, others: ndarray
) -> None:
    bins = out.shape[2]
    for job in range(first, last):
        b, lowest = place(job, bins)
        for s in range(out.shape[1]):
            for f in range(lowest, min(lowest + WIDTH, bins)):
                add_to_blocks(out, (b, s, f), parts, coefficients[b, s, f], others[b, 0, f])


@inlined
def add_to_blocks(
    out: ndarray, where: tuple[int, int, int], parts: ndarray, gains: ndarray, other: ndarray
) -> None:
    """Aᵗ + cₜB in one bin."""
    (b, s, f), size = where, len(other)
    for t in range(len(gains)):
        for k in range(0, size, WIDTH):
            at, added = (b, s, f, t * size + k), scale(load(other, (k,), size - k), splat(gains[t]))
            store(out, at, size - k, add(load(parts, at, size - k), added))


@compiled
def with_neighbours(
    first: int, last: int, out: ndarray, parts: ndarray, blocks: int, weight: float
) -> None:
    bins, size, gain = out.shape[2], out.shape[3] // blocks, splat(out.dtype.type(weight))
    for job in range(first, last):
        b, lowest = place(job, bins)
        for s in range(out.shape[1]):
            for f in range(lowest, min(lowest + WIDTH, bins)):
                for k in range(0, size, WIDTH):
                    before, own = splat(out.dtype.type(0)), load(parts, (b, s, f, k), size - k)
                    for t in range(1, blocks + 1):
                        after = load(parts, (b, s, f, t * size + k), (size - k) * (t < blocks))
                        sums = add(own, scale(add(before, after), gain))
                        store(out, (b, s, f, (t - 1) * size + k), size - k, sums)
                        before, own = own, after
