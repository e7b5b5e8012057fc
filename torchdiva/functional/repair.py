"""Filling a channel's faulty frames with what the working channels say that it would have heard.

The channel then keeps its level and its place in the filters, so that one set of them serves the
damaged part and the rest.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdiva.functional.algebra import epsilon, identity_like, trace
from torchdiva.functional.blocks import Blocks
from torchdiva.functional.health import Health
from torchdiva.functional.kernels import Kernels
from torchdiva.functional.whitening import scaled_covariance
from torchdiva.kernels import plain

# Within so many frames, a gap is filled from the channels that work all through them.
STRETCH_FRAMES = 64
# As a share of the bin's power: enough for single precision.
LOADING = 1e-5


@dataclass(frozen=True)
class Repair:
    """A linear map: dead channels become zero, and faulty frames a prediction from other channels.

    Attributes:
        predictors: Filters with a source for each channel. None if no frame is faulty.
    """

    health: Health
    predictors: Tensor | None
    kernels: Kernels

    @staticmethod
    def of(x: Tensor, health: Health, kernels: Kernels, peak: Tensor) -> "Repair":
        if kernels.is_surely_none(health.faulty):
            return Repair(health, None, kernels)
        intact = health.damping.square() * ~health.faulty.any(1)
        covariance = scaled_covariance(x, kernels, peak, intact)
        stretches = Blocks.by_size(kernels.blocks.lengths, x.shape[-1], STRETCH_FRAMES)
        kernels = replace(kernels, blocks=stretches)
        fails = plain.split(health.faulty[:, :, None], stretches.edges, stretches.capacity).any(-1)
        known = (health.live[:, None, None] & ~fails)[:, None]
        return Repair(health, _predictors(covariance, known, health.live, kernels), kernels)

    def apply(self, x: Tensor) -> Tensor:
        if self.predictors is not None:
            predicted = self.kernels.project(self.predictors.to(x.dtype), x)
            x = torch.where(self.health.faulty[:, :, None], predicted, x)
        if self.kernels.is_surely_none(~self.health.live):
            return x
        return torch.where(self.health.live[:, :, None, None], x, 0)


def _predictors(covariance: Tensor, known: Tensor, live: Tensor, kernels: Kernels) -> Tensor:
    """The least-squares filters for every channel from the `known` ones, shaped as vectors."""
    live = live[:, None, None, None]
    covariance = covariance * (live[..., None] & live[..., None, :])
    covariance = covariance * (trace(covariance) + epsilon(covariance) ** 2).reciprocal()[..., None]
    cross = covariance * known[..., None]
    among_known = cross * known[..., None, :] + LOADING * identity_like(covariance)
    return kernels.solve(among_known, cross)[:, 0].movedim(-1, 1)
