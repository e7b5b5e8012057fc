"""Guided source separation (GSS): extracting talkers whose turns are known.

It shares the first and the last stage with FastDIVA, and has no Newton iterations. The layer hands
over to it when it is given an `activity`.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchdiva.functional import cacgmm, gev, postfilter, wiener
from torchdiva.functional.algebra import inner
from torchdiva.functional.context import describe
from torchdiva.functional.frames import mean_where
from torchdiva.functional.images import split_power
from torchdiva.functional.preprocessing.observation import Observation
from torchdiva.functional.preprocessing.whitening import Whitened, whiten
from torchdiva.functional.settings import SolverSettings, Tuning
from torchdiva.functional.solution import Solution

# A block's length, as a share of FastDIVA's. Shorter ones only cost time.
BLOCK_SHARE = 0.42
# A trained source model's part in the last gains, beside that of where the sound comes from.
MODEL_SHARE = 0.3


def block_frames(tuning: Tuning) -> int:
    return round(BLOCK_SHARE * tuning.block_frames)


def separate(observation: Observation, activity: Tensor, settings: SolverSettings) -> Solution:
    """The first `num_sources` talkers of `activity`, (batch, talker, 1, frame)."""
    whitened, wanted = whiten(observation, settings), slice(settings.num_sources)
    mixture, microphone = whitened.mixture, whitened.reference.microphone
    live = cacgmm.LiveChannels.of(mixture, whitened.health.live)

    masks = cacgmm.masks(mixture, live, activity, settings)[:, wanted]
    w, mixing = gev.beamformers(mixture, live, masks, mixture.normalize(microphone))

    trust = postfilter.trust_in_filters(whitened, is_blind=False)
    gains = cacgmm.with_margins(activity[:, wanted], mixture.blocks, settings).to(masks.dtype)
    if settings.refine:
        masks = _with_source_model(masks, whitened, w, mixing, settings)
        gains = gains * postfilter.mask_gains(masks, trust)

    def image_at(microphone: Tensor) -> Tensor:
        return postfilter.restrained(whitened, w * inner(mixing, microphone), microphone, trust)

    images = list(map(image_at, postfilter.output_microphones(whitened, settings)))
    sources = image_at(microphone) if settings.scaling == "images" else images[0]
    iterations = activity.new_zeros(w.shape[:2], dtype=torch.int64)
    filters = postfilter.Filters(sources, images, gains)
    return Solution(observation, whitened, sources, iterations, filters)


def _with_source_model(
    masks: Tensor, whitened: Whitened, w: Tensor, mixing: Tensor, settings: SolverSettings
) -> Tensor:
    """The masks, mixed with each talker's presence in their beam as a trained model hears it."""
    if not hasattr(settings.source_model, "presence"):
        return masks
    mixture, unit = whitened.mixture, whitened.mixture.normalize(whitened.reference.microphone)
    powers = split_power(mixture.x, w * inner(mixing, unit), unit, mixture.blocks)
    context = describe(mixture, whitened.reference, unit)
    share = mean_where(powers[0], context.valid).clamp_max(1)
    context = replace(context, share=share, split=lambda: powers)
    presence = wiener.model_presence(settings.source_model, context)
    assert presence is not None
    return torch.lerp(masks, presence(*powers)[0], MODEL_SHARE)
