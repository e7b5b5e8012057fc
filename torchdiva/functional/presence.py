"""From who may be speaking in each frame, to who is heard in each bin of it.

Each talker, and the noise, is an angular Gaussian whose matrix B says from where it is heard:
p(x) ∝ 1 / (det B · (xᴴB⁻¹x)ᴹ) for M microphones. A few steps of expectation maximisation fit them,
and a talker gets nothing of the frames in which they do not speak. So far this is guided source
separation (Boeddeker et al., 2018). Here B also changes from block to block, neighbouring bins
vote on who is speaking, and one fit serves all talkers.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdiva.functional.algebra import real_inner
from torchdiva.functional.bands import Bands
from torchdiva.functional.blocks import Blocks
from torchdiva.functional.frames import around
from torchdiva.functional.images import NEIGHBOUR_WEIGHT
from torchdiva.functional.kernels import Kernels
from torchdiva.functional.mixture import Mixture
from torchdiva.functional.recomputation import recomputed
from torchdiva.functional.settings import Solver
from torchdiva.kernels.linalg import identity_like
from torchdiva.kernels.plain import FAINT

# As shares of the solver's block, which lasts over a second: how far a boundary may be off, and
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
# Each of so many bands votes with the root of a talker's mean presence in it, plus the doubt.
BANDS, DOUBT = 24, 0.02


@dataclass(frozen=True)
class Whereabouts:
    """What fitting the matrices B takes.

    Attributes:
        rank: The live channels of each item, as scalars.
        inverse: R⁻¹ of the live channels.
    """

    mixture: Mixture
    rank: Tensor
    inverse: Tensor

    @staticmethod
    def of(mixture: Mixture, live: Tensor) -> "Whereabouts":
        covariance = mixture.covariance
        inverse = mixture.kernels.solve(covariance, identity_like(covariance).expand_as(covariance))
        inverse = inverse * live[:, None, None, None, None]
        rank = live.sum(1).clamp_min(1).to(covariance.real.dtype)
        return Whereabouts(mixture, rank[:, None, None, None, None], inverse)

    def level(self, matrices: Tensor) -> Tensor:
        """tr(R⁻¹A) / M as scalars: a size that depends on neither the basis nor dead channels."""
        return real_inner(self.inverse.flatten(-2), matrices.flatten(-2)) / self.rank + FAINT

    def shapes(self, scatter: Tensor) -> Tensor:
        """B from Ê[r x xᴴ], with the determinant of R, which takes that term out of the density."""
        kernels, covariance = self.mixture.kernels, self.mixture.covariance
        shapes = self.unit(scatter) + LOADING * covariance
        dead = covariance.shape[-1] - self.rank
        usual = kernels.log_determinant(covariance) + dead * math.log(LOADING)
        return shapes * ((usual - kernels.log_determinant(shapes)) / self.rank).exp()[..., None]

    def unit(self, matrices: Tensor) -> Tensor:
        return matrices * self.level(matrices).reciprocal()[..., None]


def widened(activity: Tensor, blocks: Blocks, solver: Solver) -> Tensor:
    """The activity, (batch, talker, 1, frame), with its margins and without the padding."""
    reach = round(MARGIN * solver.tuning.block_frames)
    return around(activity & blocks.valid, reach).any(-1) & blocks.valid


def estimate(space: Whereabouts, activity: Tensor, solver: Solver) -> Tensor:
    """The probability that each talker is the one heard, as a signal. The noise comes last."""
    mixture = space.mixture
    allowed = widened(activity, mixture.blocks, solver).to(space.rank.dtype)
    odds = allowed.where(activity, MARGIN_ODDS * allowed)
    odds = torch.cat([odds, torch.ones_like(odds[:, :1])], 1)

    lengths, stay = mixture.blocks.lengths, round(STAY * solver.tuning.block_frames)
    still = replace(mixture.kernels, blocks=Blocks.by_count(lengths, mixture.x, 1))
    moving = replace(mixture.kernels, blocks=Blocks.by_size(lengths, mixture.x, stay))
    presence = odds / odds.sum(1, keepdim=True)
    distances = still.distances(mixture.covariance, mixture.x) + FAINT
    step = recomputed(_step) if solver.checkpoint else _step
    for kernels in [still] * STILL_STEPS + [moving] * MOVING_STEPS:
        presence, distances = step(space, kernels, odds, presence, distances)
    return presence


def _step(
    space: Whereabouts, kernels: Kernels, odds: Tensor, presence: Tensor, distances: Tensor
) -> tuple[Tensor, Tensor]:
    """Fit B to the presence, and the presence to B. `distances` are xᴴB⁻¹x."""
    x = space.mixture.x
    scatter = kernels.covariance(x, presence / distances)
    anchor = space.unit(scatter.sum(3, keepdim=True))
    scatter = kernels.with_neighbours(scatter, NEIGHBOUR_WEIGHT) + ANCHOR * anchor
    distances = kernels.distances(space.shapes(scatter), x) + FAINT

    evidence = odds.log()
    if presence.shape[2] > 1:
        bands = Bands(BANDS, presence)
        evidence = bands.spread((bands.gather(presence) + DOUBT).log() / 2) + evidence
    evidence = torch.addcmul(evidence, distances.log(), space.rank[..., 0], value=-CONFIDENCE)
    return evidence.softmax(1), distances
