"""FastDIVA's part in guided separation: telling apart talkers whom the turns do not.

The mixture model learns each talker's place from the frames in which they are alone. Without such
frames nothing breaks the symmetry, or ties one bin to the next. FastDIVA needs none, so it is run
blindly for as many sources as there are talkers, and its outputs are matched to their turns.
Each talker's presence in their output is then the mixture model's prior.

That prior is a guide like the turns, and has no gradient. The derivative of a blind search is
chaotic, and would keep every iteration in memory.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchdiva.functional.common.algebra import FAINT
from torchdiva.functional.common.bands import Bands
from torchdiva.functional.common.context import describe, overlap
from torchdiva.functional.common.frames import mean_where
from torchdiva.functional.common.settings import SolverSettings
from torchdiva.functional.postprocessing import wiener
from torchdiva.functional.preprocessing.observation import Observation
from torchdiva.functional.preprocessing.whitening import Whitened, whiten
from torchdiva.functional.solver import initialization, schemes
from torchdiva.functional.spatial.cacgmm import Separated
from torchdiva.functional.strategies.parameters import CROSSTALK
from torchdiva.kernels import ops
from torchdiva.kernels.blocks import Blocks
from torchdiva.kernels.numerics import identity_like


def separate(
    observation: Observation, activity: Tensor, earlier: Tensor | None, settings: SolverSettings
) -> Separated | None:
    """None if surely no item needs it. `earlier` are vectors that gave the first talkers before."""
    if min(activity.shape[1], observation.x.shape[1]) < 2:
        return None
    is_trained = hasattr(settings.source_model, "presence")
    ratio = CROSSTALK.trained_overlap if is_trained else CROSSTALK.overlap
    is_needed = _is_needed(activity, observation.health.live, ratio)
    if ops.is_surely_none(is_needed):
        return None
    presence, is_separated = _presence(observation, activity, earlier, settings)
    # Detached as well, since forward-mode autograd does not heed `no_grad`.
    return Separated(presence.detach(), is_needed & is_separated)


def _is_needed(activity: Tensor, live: Tensor, ratio: float) -> Tensor:
    """Whether two speak at once `ratio` times as long as alone, and each talker has a channel."""
    rows = activity[:, :, 0].float()
    alone = (rows * (rows.sum(1, keepdim=True) == 1)).sum(-1, keepdim=True)
    together = (rows @ rows.mT).triu(1)
    is_confounded = together > ratio * (alone + alone.mT)
    return is_confounded.any((1, 2)) & (activity.any(-1).sum((1, 2)) <= live.sum(1))


@torch.no_grad()
def _presence(
    observation: Observation, activity: Tensor, earlier: Tensor | None, settings: SolverSettings
) -> Separated:
    """From 0 to 1 for each talker, as a signal, and the items in which FastDIVA has succeeded."""
    x, lengths = observation.x, observation.blocks.lengths
    blocks = Blocks.by_size(lengths, x, settings.tuning.block_frames)
    whitened = whiten(replace(observation, blocks=blocks), settings)
    w = _fastdiva(whitened, activity, settings)

    context = describe(whitened.mixture, whitened.reference, w)
    source, rest = context.split()
    if hasattr(settings.source_model, "presence"):
        masks = wiener.model_mask(settings.source_model, context, source, rest)
    else:
        masks = source / (source + rest + FAINT)

    envelopes = Bands(CROSSTALK.bands, source).gather(masks * source).sqrt() * blocks.valid
    scores = shares = _share_within(activity, envelopes)
    if earlier is not None:
        likeness = _likeness(whitened, earlier, w)
        likeness = pad(likeness, (0, 0, 0, activity.shape[1] - earlier.shape[1]))
        scores = shares + CROSSTALK.continuity * likeness
    matched = _match(scores, activity.any(-1)[..., 0])
    owns = matched.to(masks.dtype) @ _is_one_voice(envelopes, blocks.valid).to(masks.dtype)
    presence = torch.einsum("bik,bkfn->bifn", owns, masks).clamp_max(1)

    # It has failed if all outputs are one voice, or if one is mere noise beside another.
    has_several = ((owns.sum(2) < matched.sum((1, 2))[:, None]) & matched.any(2)).any(1)
    own = (shares * matched).sum(-1, keepdim=True)
    return Separated(presence, has_several & ~(shares > CROSSTALK.drowned * own).any((1, 2)))


def _fastdiva(whitened: Whitened, activity: Tensor, settings: SolverSettings) -> Tensor:
    """A vector for each talker who speaks. The others start at zero, and so they stay there."""
    count = min(activity.shape[1], whitened.mixture.x.shape[1])
    is_trained = hasattr(settings.source_model, "presence")
    iterations = CROSSTALK.trained_iterations if is_trained else CROSSTALK.iterations
    settings = replace(settings, num_sources=count, num_iterations=iterations, hessian="measured")
    is_used = torch.arange(count, device=activity.device) < activity.any(-1).sum(1)
    start = initialization.starting_vectors(whitened, None, settings)
    start = start * is_used[..., None, None, None]
    return schemes.symmetric(whitened.mixture, whitened.reference, None, start, settings)[0]


def _share_within(activity: Tensor, envelopes: Tensor) -> Tensor:
    """How much of all the speech is each output's and within each talker's turns."""
    loudness = envelopes.sum(2)
    loudness = loudness / (loudness.sum((1, 2), keepdim=True) + FAINT)
    return activity[:, :, 0].to(loudness.dtype) @ loudness.mT


def _is_one_voice(envelopes: Tensor, valid: Tensor) -> Tensor:
    """Which outputs rise and fall together, as the parts of someone with two labels do."""
    centred = normalize((envelopes - mean_where(envelopes, valid)) * valid, dim=-1).flatten(2)
    correlations = centred @ centred.mT / envelopes.shape[2]
    return (correlations > CROSSTALK.one_voice) | identity_like(correlations).bool()


def _likeness(whitened: Whitened, earlier: Tensor, w: Tensor) -> Tensor:
    """The coherence of what the earlier vectors give now with each output, over all bins."""
    mixture = whitened.mixture
    earlier = initialization.in_basis(earlier, whitened.basis, fallback=torch.zeros_like(earlier))
    correlations = ops.multiply(mixture.covariance, mixture.normalize(earlier))
    return overlap(correlations[:, :, None], w[:, None]).mean((3, 4, 5))


def _match(scores: Tensor, speaks: Tensor) -> Tensor:
    """Pairs each talker who `speaks` with an output, best first, as (batch, talker, output)."""
    talkers, outputs = (torch.arange(size, device=scores.device) for size in scores.shape[1:])
    count = speaks.sum(1)[:, None, None]
    is_open = speaks[..., None] & (outputs < count)
    # What a talker or an output scores with all alike says nothing of who is who.
    for axis in (1, 2):
        scores = scores - (scores * is_open).sum(axis, keepdim=True) / count.clamp_min(1)
    scores = scores + CROSSTALK.in_order * (speaks.cumsum(1)[..., None] - 1 == outputs)

    matched = torch.zeros_like(is_open)
    for _ in range(scores.shape[2]):
        best = scores.where(is_open, -math.inf).flatten(1).argmax(1)[:, None, None]
        is_talker = talkers[:, None] == best // scores.shape[2]
        is_output = outputs == best % scores.shape[2]
        matched = matched | (is_open & is_talker & is_output)
        is_open = is_open & ~is_talker & ~is_output
    return matched
