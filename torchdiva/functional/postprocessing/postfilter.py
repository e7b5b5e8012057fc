"""From separating vectors to the filters that give each source as a microphone hears it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdiva.functional.common.algebra import blend, inner, ramp, select
from torchdiva.functional.common.checkpointing import checkpointed
from torchdiva.functional.common.context import describe
from torchdiva.functional.common.images import image_at, smoothed
from torchdiva.functional.common.settings import SolverSettings
from torchdiva.functional.postprocessing import wiener
from torchdiva.functional.postprocessing.parameters import RESTRAINT
from torchdiva.functional.preprocessing import dropouts
from torchdiva.functional.preprocessing.whitening import Whitened
from torchdiva.kernels import ops


@dataclass(frozen=True)
class Filters:
    """The last stage, in the solver's basis.

    Attributes:
        sources: Vectors that give the sources, at any scale.
        images: Those that give them at each of the `output_microphones`.
        gains: For each source, bin and frame of their output, if there are any.
    """

    sources: Tensor
    images: list[Tensor]
    gains: Tensor | None = None

    def at_reference(self, whitened: Whitened) -> Tensor:
        """The image of a single source at the reference microphone."""
        if len(self.images) == 1:
            return self.images[0]
        return select(torch.cat(self.images, 1), whitened.health.reference[:, None], 1)


def postfilter(
    whitened: Whitened, w: Tensor, mask: Tensor | None, settings: SolverSettings
) -> Filters:
    """Resolve the scale that separation leaves open and, to `refine`, clean the output further."""
    mixture, reference = whitened.mixture, whitened.reference
    microphones = output_microphones(whitened, settings)
    if not settings.refine:
        return Filters(w, [image_at(one, w, mixture.covariances) for one in microphones])

    trust = trust_in_filters(whitened, is_blind=mask is None)
    context = describe(mixture, reference, w)
    presence = wiener.model_presence(settings.source_model, context) if mask is None else None
    if settings.tuning.is_dry:  # A Wiener filter would put the reverberation back.
        covariances = smoothed(mixture.covariances)
        images = [
            restrained(whitened, image_at(one, w, covariances), one, trust) for one in microphones
        ]
        if not presence:
            return Filters(w, images)
        heard = wiener.model_mask(settings.source_model, context, *context.split())
        return Filters(w, images, mask_gains(heard, trust))

    if settings.scaling == "images":
        microphones = [reference.microphone, *microphones]
    # Without a network it is quick to repeat, and it would keep much.
    fit = checkpointed(wiener.fit, w) if w.requires_grad and not presence else wiener.fit
    fitted = zip(fit(mixture, w, microphones, mask, presence), microphones, strict=True)
    sources, *images = (restrained(whitened, filters, one, trust) for filters, one in fitted)
    return Filters(sources, images or [sources])


def project_back(
    whitened: Whitened,
    w: Tensor,
    mixing: Tensor,
    references: Tensor,
    trust: Tensor,
    settings: SolverSettings,
) -> Filters:
    """For beamformers that come with mixing vectors, and a reference microphone for each."""

    def image(microphone: Tensor) -> Tensor:
        return restrained(whitened, w * inner(mixing, microphone), microphone, trust)

    sources = image(references)
    if settings.scaling != "images":
        return Filters(sources, [sources])
    return Filters(sources, list(map(image, output_microphones(whitened, settings))))


def output_microphones(whitened: Whitened, settings: SolverSettings) -> list[Tensor]:
    if settings.scaling == "images":
        return list(whitened.basis.microphones.split(1, 1))
    return [whitened.reference.microphone]


def trust_in_filters(whitened: Whitened, *, is_blind: bool) -> Tensor:
    """The filter's share beside the microphone's, as scalars. One microphone is passed through."""
    mixture, unknowns = whitened.mixture, whitened.health.live.sum(1) - 1
    trust = (unknowns > 0).to(mixture.blocks.shares.dtype)
    if is_blind and dropouts.can_judge_frames(mixture.x):
        frames = mixture.blocks.lengths.to(trust.dtype) / unknowns.clamp_min(1)
        trust = trust * ramp(frames, RESTRAINT.trusted_frames)
    return trust[:, None, None, None, None]


def restrained(whitened: Whitened, filters: Tensor, microphone: Tensor, trust: Tensor) -> Tensor:
    """The filters without rumble, and no further from the microphone than they are trusted."""
    if not ops.is_surely_none(trust != 1):
        filters = blend(microphone, filters, trust)
    return filters if whitened.rumble is None else filters * whitened.rumble.gains(filters)


def mask_gains(mask: Tensor, trust: Tensor) -> Tensor:
    depth = (1 - RESTRAINT.gain_floor) * trust[..., 0]
    return torch.addcmul(1 - depth, mask, depth)
