"""The reference microphone of each talker, for microphones that are far apart."""

import math

import torch
from torch import Tensor

from torchdiva.functional.common.algebra import FAINT, squared
from torchdiva.functional.common.statistics import variance
from torchdiva.functional.preprocessing.observation import Observation
from torchdiva.functional.preprocessing.whitening import Whitened
from torchdiva.functional.spatial.parameters import SELECTION
from torchdiva.kernels import ops


def close_talking_channels(observation: Observation) -> Tensor:
    """Which are worn or held, (batch, channel), so that what they hear is dry already.

    There must be two such, or one might only have a higher gain than the rest.
    """
    energy = ops.energy(observation.x, observation.peak.reciprocal(), observation.blocks)
    energy = energy * observation.health.counted[:, None]
    second = energy.topk(min(2, energy.shape[1]), dim=1).values[:, -1:]
    is_direct = energy > SELECTION.close_talking * second
    is_close = (energy * is_direct).sum(-1) > energy.sum(-1) / 2
    return is_close & (is_close.sum(1, keepdim=True) > 1)


@torch.no_grad()
def choose_references(
    whitened: Whitened, mixing: Tensor, powers: Tensor, *, freely: bool
) -> Tensor:
    """The channels, (batch, talker), from each talker's mixing vectors and powers in the blocks.

    Unless the choice is made `freely`, the reference stays for all whom it hears at all.
    """
    mixture, health = whitened.mixture, whitened.health
    heard = squared(ops.multiply(whitened.basis.lower, mixing))
    own = mixture.blocks.average(powers * heard)[:, :, :, 0]
    total = variance(whitened.basis.microphones, mixture.covariance)[..., 0].transpose(1, 3)
    floor = FAINT * total + torch.finfo(total.dtype).tiny
    ratios = ((own + floor) / ((total - own).clamp_min(0) + floor)).log().mean(2)
    ratios, powers = ratios.where(health.live[:, None], -math.inf), own.sum(2)

    usual = health.reference[:, None, None].expand(-1, ratios.shape[1], -1)
    best = ratios.argmax(-1, keepdim=True)
    margin = SELECTION.clearly_better_db * math.log(10) / 10
    changes = ratios.gather(-1, best) > ratios.gather(-1, usual) + margin
    if not freely:
        faint = 10 ** (-SELECTION.hardly_heard_db / 10)
        changes = changes & (powers.gather(-1, usual) < faint * powers.gather(-1, best))
    return best.where(changes, usual)[..., 0]
