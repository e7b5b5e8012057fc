"""Mending a recording before anything is learned from it.

A channel's faulty frames are filled with what the working channels say that it would have heard. It
then keeps its level and its place in the filters, and one set of them serves all frames.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdiva.functional.common.algebra import divide, epsilon, trace
from torchdiva.functional.common.statistics import scaled_covariance
from torchdiva.functional.preprocessing import dropouts
from torchdiva.functional.preprocessing.channels import Health
from torchdiva.functional.preprocessing.hum import Hum
from torchdiva.functional.preprocessing.parameters import FILLING
from torchdiva.kernels import ops
from torchdiva.kernels.blocks import Blocks
from torchdiva.kernels.numerics import identity_like


@dataclass(frozen=True)
class Repair:
    """A linear map that zeroes dead channels, fills faulty frames and removes hum.

    Attributes:
        predictors: Filters for each of the `blocks`, with a source for each channel, and zero for
            a dead one. None if no frame is faulty.
    """

    health: Health
    predictors: Tensor | None
    blocks: Blocks
    hum: Hum | None = None

    def apply(self, x: Tensor) -> Tensor:
        filled = self._fill(x)
        if self.hum is None:
            return filled
        return self.hum.remove_from(filled, in_place=filled is not x)

    def with_hum(self, hum: Hum | None) -> "Repair":
        return replace(self, hum=hum)

    def _fill(self, x: Tensor) -> Tensor:
        dead = ~self.health.live[:, :, None, None]
        if self.predictors is None:
            return x if ops.is_surely_none(dead) else torch.where(dead, 0, x)
        predicted = ops.project(self.predictors.to(x.dtype), x, self.blocks)
        return torch.where(self.health.faulty[:, :, None] | dead, predicted, x)


def fit_filling(x: Tensor, blocks: Blocks, peak: Tensor, health: Health) -> Repair:
    """The repair of dead channels and faulty frames."""
    if not dropouts.can_judge_frames(x) or ops.is_surely_none(health.faulty):
        return Repair(health, None, blocks)
    covariance = scaled_covariance(x, blocks, peak, health.counted & ~health.faulty.any(1))
    stretches = Blocks.by_size(blocks.lengths, x, FILLING.stretch_frames)
    fails = ops.block_mean(health.faulty[:, :, None].to(peak.dtype), stretches) > 0
    known = health.live[:, None, None, None] & ~fails.transpose(1, -1)
    return Repair(health, _predictors(covariance, known, health.live), stretches)


def _predictors(covariance: Tensor, known: Tensor, live: Tensor) -> Tensor:
    """The least-squares filters for every channel from the `known` ones, shaped as vectors."""
    live = live[:, None, None, None]
    covariance = covariance * (live[..., None] & live[..., None, :])
    covariance = divide(covariance, (trace(covariance) + epsilon(covariance) ** 2)[..., None])
    known = known.to(covariance.dtype)
    cross = covariance * known[..., None]
    loading = FILLING.loading * identity_like(covariance)
    among_known = torch.addcmul(loading, cross, known[..., None, :])
    return ops.solve(among_known, cross)[:, 0].movedim(-1, 1)
