"""Mending a recording before anything is learned from it.

A channel's faulty frames are filled with what the working channels say that it would have heard. It
then keeps its level and its place in the filters, and one set of them serves all frames.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdiva.functional.algebra import divide, epsilon, trace
from torchdiva.functional.blocks import Blocks
from torchdiva.functional.faults import MIN_BINS
from torchdiva.functional.health import Health
from torchdiva.functional.hum import Hum
from torchdiva.functional.kernels import Kernels
from torchdiva.functional.whitening import scaled_covariance
from torchdiva.kernels import modes
from torchdiva.kernels.linalg import identity_like
from torchdiva.kernels.splitting import split

# Within so many frames, a gap is filled from the channels that work all through them.
STRETCH_FRAMES = 64
# As a share of the bin's power: enough for single precision.
LOADING = 1e-5
END_FRAMES = 2


@dataclass(frozen=True)
class Repair:
    """A linear map that zeroes dead channels, fills faulty frames and removes hum.

    Attributes:
        predictors: Filters with a source for each channel, zero for a dead one. None if no frame is
            faulty.
    """

    health: Health
    predictors: Tensor | None
    kernels: Kernels
    hum: Hum | None = None

    def apply(self, x: Tensor) -> Tensor:
        return self.without_hum(self.fill(x), x)

    def without_hum(self, filled: Tensor, x: Tensor) -> Tensor:
        """From x once it is `filled`, which is overwritten if it is a copy."""
        if self.hum is None:
            return filled
        # Unlike the operators' derivatives, torch's own keep what the hum was found in.
        is_needed = filled is x or modes.is_transforming()
        return self.hum.remove_from(filled.clone() if is_needed else filled)

    def fill(self, x: Tensor) -> Tensor:
        dead = ~self.health.live[:, :, None, None]
        if self.predictors is None:
            return x if self.kernels.is_surely_none(dead) else torch.where(dead, 0, x)
        predicted = self.kernels.project(self.predictors.to(x.dtype), x)
        out = predicted if modes.is_cpu_inference(predicted) else None  # New pages are slow.
        return torch.where(self.health.faulty[:, :, None] | dead, predicted, x, out=out)


def mend(
    x: Tensor, health: Health, kernels: Kernels, peak: Tensor, block_frames: int
) -> tuple[Tensor, Repair]:
    """x as it is once mended, and the map that does so, whose `health` may count fewer frames."""
    repair = _filling(x, health, kernels, peak)
    filled = repair.fill(x)
    hum = None if x.shape[2] < MIN_BINS else Hum.of(filled, peak, health, kernels, block_frames)
    if hum is None:
        return filled, repair
    # In the frames that reach past an end, a tone is not steady, and what stays of it is a click.
    frames = torch.arange(x.shape[-1], device=x.device)
    is_inner = (frames >= END_FRAMES) & (frames < kernels.blocks.lengths[:, None] - END_FRAMES)
    health = replace(health, counted=health.counted & (is_inner | ~hum.is_found[:, None]))
    repair = replace(repair, health=health, hum=hum)
    return repair.without_hum(filled, x), repair


def _filling(x: Tensor, health: Health, kernels: Kernels, peak: Tensor) -> Repair:
    if x.shape[2] < MIN_BINS or kernels.is_surely_none(health.faulty):
        return Repair(health, None, kernels)
    covariance = scaled_covariance(x, kernels, peak, health.counted & ~health.faulty.any(1))
    stretches = Blocks.by_size(kernels.blocks.lengths, x, STRETCH_FRAMES)
    kernels = replace(kernels, blocks=stretches)
    fails = split(health.faulty[:, :, None], stretches.edges, stretches.capacity).any(-1)
    known = (health.live[:, None, None] & ~fails)[:, None]
    return Repair(health, _predictors(covariance, known, health.live, kernels), kernels)


def _predictors(covariance: Tensor, known: Tensor, live: Tensor, kernels: Kernels) -> Tensor:
    """The least-squares filters for every channel from the `known` ones, shaped as vectors."""
    live = live[:, None, None, None]
    covariance = covariance * (live[..., None] & live[..., None, :])
    covariance = divide(covariance, (trace(covariance) + epsilon(covariance) ** 2)[..., None])
    known = known.to(covariance.dtype)
    cross = covariance * known[..., None]
    among_known = torch.addcmul(LOADING * identity_like(covariance), cross, known[..., None, :])
    return kernels.solve(among_known, cross)[:, 0].movedim(-1, 1)
