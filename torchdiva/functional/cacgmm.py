"""A complex angular central Gaussian mixture model (cACGMM), guided by who may be speaking.

Each talker, and the noise, has a matrix B that says from where it is heard:
p(x) ∝ 1 / (det B · (xᴴB⁻¹x)ᴹ) for M microphones. A few steps of expectation maximisation fit them,
and a talker gets nothing of the frames in which they do not speak. So far this is guided source
separation (Boeddeker et al., 2018). Here B also changes from block to block, neighbouring bins
vote on who is speaking, and one fit serves all talkers.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdiva.functional.algebra import FAINT, real_inner
from torchdiva.functional.bands import Bands
from torchdiva.functional.checkpointing import checkpointed
from torchdiva.functional.frames import around
from torchdiva.functional.images import smoothed
from torchdiva.functional.settings import SolverSettings
from torchdiva.functional.statistics import Mixture
from torchdiva.kernels import ops
from torchdiva.kernels.blocks import Blocks

# As shares of FastDIVA's block, which lasts over a second: how far a boundary may be off, and
# for how long a talker is taken to stay in one place.
MARGIN, STAY = 0.2, 0.66
# A talker's prior odds in the margin.
MARGIN_ODDS = 0.1
# The first steps give each talker one B for all frames, which tells apart those who overlap.
STILL_STEPS, MOVING_STEPS = 2, 1
# The weight of a talker's B over all frames, beside that of a block which they fill.
ANCHOR = 0.2
# The share of the mixture's covariance in every B, which gives it full rank.
LOADING = 1e-3
# The model is surer than a room warrants, so its likelihoods are raised to this power.
CONFIDENCE = 0.7
# Each of so many bands votes with the root of a talker's mean mask in it, plus the doubt.
BANDS, DOUBT = 24, 0.02


@dataclass(frozen=True)
class LiveChannels:
    """Sizes of spatial covariances that depend on neither the basis nor dead channels.

    Attributes:
        count: M, for each item, as scalars.
        inverse: R⁻¹ of the live channels.
    """

    count: Tensor
    inverse: Tensor

    @staticmethod
    def of(mixture: Mixture, live: Tensor) -> "LiveChannels":
        inverse = ops.invert(mixture.covariance) * live[:, None, None, None, None]
        count = live.sum(1).clamp_min(1).to(inverse.real.dtype)
        return LiveChannels(count[:, None, None, None, None], inverse)

    def level(self, matrices: Tensor) -> Tensor:
        """tr(R⁻¹A) / M, as scalars."""
        return real_inner(self.inverse.flatten(-2), matrices.flatten(-2)) / self.count + FAINT

    def at_unit_level(self, matrices: Tensor) -> Tensor:
        return matrices * self.level(matrices).reciprocal()[..., None]


def with_margins(activity: Tensor, blocks: Blocks, settings: SolverSettings) -> Tensor:
    """The activity, (batch, talker, 1, frame), widened, and without the padding."""
    reach = round(MARGIN * settings.tuning.block_frames)
    return around(activity & blocks.valid, reach).any(-1) & blocks.valid


def masks(
    mixture: Mixture, live: LiveChannels, activity: Tensor, settings: SolverSettings
) -> Tensor:
    """The probability that each talker is the one heard, as a signal. The noise comes last."""
    x, lengths = mixture.x, mixture.blocks.lengths
    allowed = with_margins(activity, mixture.blocks, settings).to(live.count.dtype)
    odds = allowed.where(activity, MARGIN_ODDS * allowed)
    odds = torch.cat([odds, torch.ones_like(odds[:, :1])], 1)

    still = Blocks.by_count(lengths, x, 1)
    moving = Blocks.by_size(lengths, x, round(STAY * settings.tuning.block_frames))
    posteriors = odds / odds.sum(1, keepdim=True)
    distances = ops.mahalanobis(mixture.covariance, x, still) + FAINT
    step = checkpointed(_em_step, x) if settings.checkpoint else _em_step
    for blocks in [still] * STILL_STEPS + [moving] * MOVING_STEPS:
        posteriors, distances = step(mixture, live, blocks, odds, posteriors, distances)
    return posteriors


def _em_step(
    mixture: Mixture,
    live: LiveChannels,
    blocks: Blocks,
    odds: Tensor,
    posteriors: Tensor,
    distances: Tensor,
) -> tuple[Tensor, Tensor]:
    """Fit B to the posteriors, and the posteriors to B. `distances` are xᴴB⁻¹x."""
    scatter = ops.covariance(mixture.x, posteriors / distances, blocks)
    scatter = smoothed(scatter) + ANCHOR * live.at_unit_level(scatter.sum(3, keepdim=True))
    distances = ops.mahalanobis(_shapes(scatter, mixture, live), mixture.x, blocks) + FAINT

    evidence = odds.log()
    if posteriors.shape[2] > 1:
        bands = Bands(BANDS, posteriors)
        evidence = bands.spread((bands.gather(posteriors) + DOUBT).log() / 2) + evidence
    evidence = torch.addcmul(evidence, distances.log(), live.count[..., 0], value=-CONFIDENCE)
    return evidence.softmax(1), distances


def _shapes(scatter: Tensor, mixture: Mixture, live: LiveChannels) -> Tensor:
    """B from Ê[r x xᴴ], with the determinant of R, which takes that term out of the density."""
    shapes = live.at_unit_level(scatter) + LOADING * mixture.covariance
    dead = shapes.shape[-1] - live.count
    usual = ops.log_determinant(mixture.covariance) + dead * math.log(LOADING)
    return shapes * ((usual - ops.log_determinant(shapes)) / live.count).exp()[..., None]
