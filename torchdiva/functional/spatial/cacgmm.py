"""A complex angular central Gaussian mixture model (cACGMM), guided by who may be speaking.

Each talker, and the noise, has a matrix B that says from where it is heard:
p(x) ∝ 1 / (det B · (xᴴB⁻¹x)ᴹ) for M microphones. A few steps of expectation maximisation fit them,
and a talker gets nothing of the frames in which they do not speak. So far this is guided source
separation (Boeddeker et al., 2018). Here B also changes from block to block, neighbouring bins
vote on who is speaking, and one fit serves all talkers.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiva.functional.common.algebra import FAINT, real_inner
from torchdiva.functional.common.bands import Bands
from torchdiva.functional.common.checkpointing import checkpointed
from torchdiva.functional.common.frames import around
from torchdiva.functional.common.images import smoothed
from torchdiva.functional.common.settings import SolverSettings
from torchdiva.functional.common.statistics import Mixture
from torchdiva.functional.spatial.noise import Noise
from torchdiva.functional.spatial.parameters import CACGMM, GUIDANCE
from torchdiva.kernels import ops
from torchdiva.kernels.blocks import Blocks
from torchdiva.kernels.numerics import identity_like

# From the statistics of each class and block, to those steadied by what else is known.
Pool = Callable[[Tensor], Tensor]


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
    reach = GUIDANCE.margin.frames(settings.tuning)
    return around(activity & blocks.valid, reach).any(-1) & blocks.valid


class State(NamedTuple):
    """The posteriors of the classes, the distances xᴴB⁻¹x, and the matrices B."""

    posteriors: Tensor
    distances: Tensor
    shapes: Tensor

    @staticmethod
    def of(x: Tensor, blocks: Blocks, posteriors: Tensor, shapes: Tensor) -> "State":
        return State(posteriors, ops.mahalanobis(shapes, x, blocks) + FAINT, shapes)

    def refitted(self, mixture: Mixture, live: LiveChannels, blocks: Blocks, pool: Pool) -> "State":
        """The maximisation step: B, and its distances, from the posteriors."""
        scatter = ops.covariance(mixture.x, self.posteriors / self.distances, blocks)
        return State.of(mixture.x, blocks, self.posteriors, _shapes(pool(scatter), mixture, live))

    def log_likelihoods(self, live: LiveChannels, confidence: float) -> Tensor:
        """Times the `confidence`, and but for a term that all classes share."""
        return self.distances.log() * (-confidence * live.count[..., 0])


class Separated(NamedTuple):
    """Each talker's `presence` as another method finds it, for the items in which it `counts`."""

    presence: Tensor
    counts: Tensor

    def log_odds(self, live: LiveChannels) -> Tensor:
        """Against the noise. They are weighed by the channels, as the likelihood is."""
        log_odds = ((self.presence + CACGMM.doubt) / GUIDANCE.even_presence).log()
        weight = GUIDANCE.presence_confidence * live.count[..., 0]
        return torch.where(self.counts[:, None, None, None], weight * log_odds, 0)


def guided_masks(
    mixture: Mixture,
    live: LiveChannels,
    noise: Noise,
    activity: Tensor,
    separated: Separated | None,
    settings: SolverSettings,
) -> Tensor:
    """The probability that each talker is the one heard, as a signal."""
    x, lengths = mixture.x, mixture.blocks.lengths
    allowed = with_margins(activity, mixture.blocks, settings).to(live.count.dtype)
    odds = allowed.where(activity, GUIDANCE.margin_odds * allowed)
    log_odds = odds.log()
    if separated is not None:
        heard = separated.log_odds(live)
        odds, log_odds = odds * heard.exp(), log_odds + heard
    # The level tells speech from noise even if the turns leave no frame to the noise alone.
    speech = noise.speech_probability(mixture)
    start = torch.cat([odds * speech, 1 - speech], 1)
    state = State.of(x, mixture.blocks, start / start.sum(1, keepdim=True), mixture.covariance)
    log_odds = torch.cat([log_odds, torch.zeros_like(log_odds[:, :1])], 1)

    still = Blocks.by_count(lengths, x, 1)
    moving = Blocks.by_size(lengths, x, GUIDANCE.stay.frames(settings.tuning))
    step = checkpointed(em_step, x) if settings.checkpoint else em_step
    for blocks in [still] * GUIDANCE.still_steps + [moving] * GUIDANCE.moving_steps:
        state = step(mixture, live, blocks, partial(pooled, live), log_odds, state)
    loading = GUIDANCE.place_loading * mixture.covariance
    noise = replace(noise, covariance=noise.covariance + loading)
    return _join_labels_of_one_place(state, activity, noise, live, moving)


def em_step(
    mixture: Mixture,
    live: LiveChannels,
    blocks: Blocks,
    pool: Pool,
    log_odds: Tensor | None,
    state: State,
) -> State:
    """Fit B to the posteriors, and the posteriors to B, to the odds and to the bands' votes."""
    state = state.refitted(mixture, live, blocks, pool)
    evidence = state.log_likelihoods(live, CACGMM.confidence)
    if state.posteriors.shape[2] > 1:
        bands = Bands(CACGMM.bands, evidence)
        votes = (bands.gather(state.posteriors) + CACGMM.doubt).log() / 2
        evidence = evidence + bands.spread(votes)
    posteriors = (evidence if log_odds is None else evidence + log_odds).softmax(1)
    return State(posteriors, state.distances, state.shapes)


def pooled(live: LiveChannels, scatter: Tensor) -> Tensor:
    """Each block's statistics with its neighbours', and a little of those of all blocks."""
    return smoothed(scatter) + CACGMM.anchor * live.at_unit_level(scatter.sum(3, keepdim=True))


def _join_labels_of_one_place(
    state: State, activity: Tensor, noise: Noise, live: LiveChannels, blocks: Blocks
) -> Tensor:
    """The talkers' masks. Two labels in one place are one voice, and each gets all of it."""
    masks = state.posteriors[:, :-1]
    if masks.shape[1] == 1:
        return masks
    rows = (activity & blocks.valid)[:, :, 0].to(masks.dtype)
    inside = rows @ rows.mT / rows.sum(-1, keepdim=True).clamp_min(1)
    usual, least = GUIDANCE.same_place, GUIDANCE.same_place_if_nested
    limit = usual + (least - usual) * torch.maximum(inside, inside.mT)
    similarity = noise.similarity(live.at_unit_level(state.shapes[:, :-1].detach()))
    is_same = (similarity > limit[:, None]) | identity_like(similarity).bool()
    return torch.einsum("bnij,bjfn->bifn", blocks.for_each_frame(is_same.to(masks.dtype)), masks)


def _shapes(scatter: Tensor, mixture: Mixture, live: LiveChannels) -> Tensor:
    """B from Ê[r x xᴴ], with the determinant of R, which takes that term out of the density."""
    shapes = live.at_unit_level(scatter) + CACGMM.loading * mixture.covariance
    dead = shapes.shape[-1] - live.count
    usual = ops.log_determinant(mixture.covariance) + dead * math.log(CACGMM.loading)
    return shapes * ((usual - ops.log_determinant(shapes)) / live.count).exp()[..., None]
