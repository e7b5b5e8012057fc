"""Guided source separation (GSS): extracting talkers whose turns are known.

It shares the first and the last stage with FastDIVA, whose iterations it needs only in `crosstalk`.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchdiva._utils import checks
from torchdiva.functional.common.algebra import inner, select
from torchdiva.functional.common.context import describe
from torchdiva.functional.common.frames import mean_where
from torchdiva.functional.common.images import split_power
from torchdiva.functional.common.settings import SolverSettings, Tuning
from torchdiva.functional.common.statistics import variance
from torchdiva.functional.postprocessing import postfilter, wiener
from torchdiva.functional.postprocessing.solution import Solution
from torchdiva.functional.preprocessing.observation import Observation
from torchdiva.functional.preprocessing.whitening import Whitened, whiten
from torchdiva.functional.spatial import cacgmm, gev
from torchdiva.functional.spatial.channel_selection import choose_references
from torchdiva.functional.spatial.noise import Noise
from torchdiva.functional.strategies import crosstalk
from torchdiva.functional.strategies.blind import check_init, laid_out
from torchdiva.functional.strategies.parameters import GUIDED
from torchdiva.functional.strategies.strategy import Hints, Strategy
from torchdiva.kernels import ops


class Guided(Strategy):
    def check(self, spec: Tensor, hints: Hints, settings: SolverSettings) -> None:
        batch, frames = spec.shape[:-3], spec.shape[-1]
        checks.activity(hints.activity, batch, settings.num_sources, frames, "frame", spec.device)
        if hints.mask is not None:
            raise ValueError("Expected either activity, or a mask, found both.")
        check_init(hints.init, spec, settings)
        if hints.pilot is not None:
            raise ValueError("Expected either activity, or a pilot or an enrollment, found both.")
        if settings.scaling == "unit":
            raise ValueError("Expected another scaling with activity, found 'unit'.")
        if settings.tolerance is not None:
            raise ValueError(
                f"Expected no tolerance with activity, whose iterations are fixed, found "
                f"{settings.tolerance}."
            )

    def block_frames(self, tuning: Tuning) -> int:
        return gev.block_frames(tuning)

    def solve(self, observation: Observation, hints: Hints, settings: SolverSettings) -> Solution:
        x, activity = observation.x, hints.activity
        assert activity is not None
        activity = activity.reshape(x.shape[0], activity.shape[-2], 1, x.shape[-1])
        activity = activity & observation.blocks.valid
        return separate(observation, activity, laid_out(hints, observation).init, settings)


def separate(
    observation: Observation, activity: Tensor, earlier: Tensor | None, settings: SolverSettings
) -> Solution:
    """The first `num_sources` talkers of `activity`, (batch, talker, 1, frame)."""
    whitened, wanted = whiten(observation, settings), slice(settings.num_sources)
    mixture = whitened.mixture
    live = cacgmm.LiveChannels.of(mixture, whitened.health.live)
    noise = Noise.of(mixture, whitened.health, settings.tuning)

    separated = crosstalk.separate(observation, activity, earlier, settings)
    masks = cacgmm.guided_masks(mixture, live, noise, activity, separated, settings)[:, wanted]
    talkers = ops.covariance(mixture.x, masks, mixture.blocks)
    rest = gev.rest_of_each_block(mixture, live, talkers)
    w, mixing = gev.beamformers(talkers, rest, whitened.reference.unit)

    powers, freely = variance(w, talkers), settings.chooses_reference
    references = choose_references(whitened, mixing, powers, freely=freely)
    microphones = select(whitened.basis.microphones, references, 1)

    trust = postfilter.trust_in_filters(whitened, is_blind=False)
    filters = postfilter.project_back(whitened, w, mixing, microphones, trust, settings)
    gains = cacgmm.with_margins(activity[:, wanted], mixture.blocks, settings).to(masks.dtype)
    if settings.refine:
        unit = mixture.normalize(microphones)
        masks = _with_source_model(masks, whitened, w * inner(mixing, unit), unit, settings)
        gains = gains * postfilter.mask_gains(masks, trust)
    iterations, filters = torch.zeros_like(references), replace(filters, gains=gains)
    return Solution(observation, whitened, filters.sources, iterations, filters, references)


def _with_source_model(
    masks: Tensor, whitened: Whitened, images: Tensor, unit: Tensor, settings: SolverSettings
) -> Tensor:
    """The masks, mixed with each talker's presence in their beam as a trained model hears it.

    The filters `images` give the talkers at microphones of `unit` variance.
    """
    if not hasattr(settings.source_model, "presence"):
        return masks
    mixture = whitened.mixture
    powers = split_power(mixture.x, images, unit, mixture.blocks)
    context = describe(mixture, whitened.reference, unit)
    share = mean_where(powers[0], context.valid).clamp_max(1)
    context = replace(context, share=share, split=lambda: powers)
    presence = wiener.model_mask(settings.source_model, context, *powers)
    return torch.lerp(masks, presence, GUIDED.model_share)
