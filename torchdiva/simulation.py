"""The paper's synthetic sources and mixtures (Section V), in double precision.

Sources are (..., source, freq, frame), with as many sources as channels. A `seed` is an integer, or
a NumPy generator to go on drawing from. No global random state is used.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchdiva._utils import checks

__all__ = ["Simulation", "c1_mixture", "c2_mixture", "generalized_gaussian", "moving_mixture"]

Seed = int | np.random.Generator


@dataclass(frozen=True, kw_only=True, eq=False)
class Simulation:
    """A mixture with the truth about its wanted sources, which are the first ones.

    Attributes:
        mixture: (..., channel, freq, frame).
        images: Each wanted source's part in it, (..., source, channel, freq, frame).
        mixing: a, (..., source, freq, block, channel). Under steady motion, the first and the last.
        separating: w, of the same shape, with s = wᴴx.
    """

    mixture: Tensor
    images: Tensor
    mixing: Tensor
    separating: Tensor


def generalized_gaussian(
    shape: Sequence[int], alpha: float, *, real: bool = False, seed: Seed
) -> Tensor:
    """GG(α) at unit variance, with a density ∝ exp(−|s/β|^2α), circular unless it is `real`.

    It is Gaussian at α = 1, super-Gaussian below that and sub-Gaussian above. Real GG(½) is
    Laplace.
    """
    if not 0 < alpha < math.inf:
        raise ValueError(f"Expected a positive alpha, found {alpha}.")
    random, order = np.random.default_rng(seed), (0.5 if real else 1) / alpha
    if alpha == 1:
        return _normal(shape, real, random)
    scale = math.exp((math.lgamma(order) - math.lgamma(order + 1 / alpha)) / 2)
    size = torch.from_numpy(random.standard_gamma(order, shape)) ** (0.5 / alpha) * scale
    turn = torch.from_numpy(random.random(shape))
    return torch.where(turn < 0.5, size, -size) if real else torch.polar(size, 2 * math.pi * turn)


def c1_mixture(sources: Tensor, *, num_wanted: int, num_blocks: int, seed: Seed) -> Simulation:
    """(C1): Gaussian demixing matrices, whose first `num_wanted` rows all blocks share."""
    shape = _matrix_shape(sources, num_blocks)
    if not 1 <= num_wanted <= shape[-1]:
        raise ValueError(f"Expected num_wanted from 1 to {shape[-1]}, found {num_wanted}.")
    demixing = _normal(shape, not sources.is_complex(), np.random.default_rng(seed))
    demixing[..., :num_wanted, :] = demixing[..., :1, :num_wanted, :].clone()
    return _mix_by_block(sources, demixing, num_wanted)


def c2_mixture(
    sources: Tensor, *, variability: float, num_blocks: int, seed: Seed, base_seed: int = 0
) -> Simulation:
    """(C2): each source has a constant separating vector once those before it are subtracted.

    `base_seed` fixes that vector and the mixing vector there for all items. Gaussian noise whose
    standard deviation is `variability` is added to the first in each item, and to the second in
    each block. All the sources are wanted.
    """
    random, base = np.random.default_rng(seed), np.random.default_rng([base_seed, 1])
    real, (*batch, blocks, channels, _) = (
        not sources.is_complex(),
        _matrix_shape(sources, num_blocks),
    )
    remainder = torch.eye(channels, dtype=torch.float64 if real else torch.complex128)
    rows = []
    for size in range(channels, 0, -1):
        w, a = _normal((2, size, 1), real, base)
        a = _with_unit_gain(a, w) + variability * _normal((*batch, blocks, size, 1), real, random)
        w = w + variability * _normal((*batch, 1, size, 1), real, random)
        rows.append((w.mH @ remainder).expand(*batch, blocks, 1, channels))  # Equation 58
        reduction = torch.linalg.qr(w, mode="complete").Q[..., 1:].mH
        remainder = reduction @ (remainder - _with_unit_gain(a, w) @ rows[-1])
    return _mix_by_block(sources, torch.cat(rows, -2), channels)


def moving_mixture(sources: Tensor, *, degrees: float, seed: Seed) -> Simulation:
    """Random mixing vectors of unit length, of which the first moves along a straight line.

    It ends at unit length, `degrees` from where it began. Only that source is wanted.
    """
    random, shape = np.random.default_rng(seed), _matrix_shape(sources, 1)
    if shape[-1] < 2:
        raise ValueError("Expected two sources or more, found 1.")
    first = _unit(_normal(shape, not sources.is_complex(), random))
    start, aside = first[..., :1], _normal((*shape[:-1], 1), not sources.is_complex(), random)
    aside, angle = _unit(aside - start * (start.mH @ aside)), math.radians(degrees)
    last = torch.cat([math.cos(angle) * start + math.sin(angle) * aside, first[..., 1:]], -1)

    signals = sources.to(first.dtype).movedim(-3, -2)
    progress = torch.linspace(0, 1, sources.shape[-1], dtype=torch.float64)
    image = (start + (last[..., :1] - start) * progress)[..., 0, :, :] * signals[..., :1, :]
    mixture = image + first[..., 0, :, 1:] @ signals[..., 1:, :]
    ends = torch.cat([first, last], -3)
    return _gather(mixture, [image], ends, torch.linalg.inv(ends))


def _mix_by_block(sources: Tensor, demixing: Tensor, num_wanted: int) -> Simulation:
    mixing, blocks, frames = torch.linalg.inv(demixing), demixing.shape[-3], sources.shape[-1]
    edges = [t * frames // blocks for t in range(1, blocks)]
    parts = sources.to(mixing.dtype).movedim(-3, -2).tensor_split(edges, -1)

    def mix(chosen: slice) -> Tensor:
        pairs = zip(mixing.unbind(-3), parts, strict=True)
        return torch.cat([a[..., chosen] @ s[..., chosen, :] for a, s in pairs], -1)

    images = [mix(slice(i, i + 1)) for i in range(num_wanted)]
    return _gather(mix(slice(None)), images, mixing, demixing)


def _gather(mixture: Tensor, images: list[Tensor], mixing: Tensor, demixing: Tensor) -> Simulation:
    """From (..., freq, channel, frame) signals and (..., freq, block, row, column) matrices."""
    return Simulation(
        mixture=mixture.movedim(-2, -3).contiguous(),
        images=torch.stack([image.movedim(-2, -3) for image in images], -4),
        mixing=mixing[..., : len(images)].movedim(-1, -4),
        separating=demixing[..., : len(images), :].movedim(-2, -4).conj().resolve_conj(),
    )


def _matrix_shape(sources: Tensor, num_blocks: int) -> tuple[int, ...]:
    checks.signal("sources", sources, ("source", "freq", "frame"))
    *batch, count, bins, _ = sources.shape
    return *batch, bins, checks.integer("num_blocks", num_blocks, 1), count, count


def _with_unit_gain(a: Tensor, w: Tensor) -> Tensor:
    """The nearest vector to a for which wᴴa = 1."""
    return a + w * (1 - w.mH @ a) / (w.mH @ w)


def _unit(columns: Tensor) -> Tensor:
    return columns / torch.linalg.vector_norm(columns, dim=-2, keepdim=True)


def _normal(shape: Sequence[int], real: bool, random: np.random.Generator) -> Tensor:
    if real:
        return torch.from_numpy(random.standard_normal(shape))
    return torch.from_numpy(random.normal(0, 0.5**0.5, (*shape, 2)).view(np.complex128))[..., 0]
