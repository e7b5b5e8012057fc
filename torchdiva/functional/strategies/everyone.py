"""One signal with whoever speaks, for `keep="all"`.

A lone talker gets FastDIVA's output. Where that lacks some speech, and throughout if speech comes
from several places, a second output takes over: a GEV beamformer for each short block, which
follows speech to any place and removes only the background. Nobody is counted or named.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchdiva.functional.common.algebra import FAINT, ramp
from torchdiva.functional.common.frames import around, moving_mean
from torchdiva.functional.common.settings import SolverSettings
from torchdiva.functional.common.statistics import Mixture
from torchdiva.functional.postprocessing import postfilter
from torchdiva.functional.postprocessing.output import OutputFilter
from torchdiva.functional.postprocessing.solution import Solution
from torchdiva.functional.preprocessing.whitening import Whitened, whiten
from torchdiva.functional.spatial import cacgmm, gev
from torchdiva.functional.spatial.noise import Noise
from torchdiva.functional.spatial.parameters import NOISE
from torchdiva.functional.strategies.blind import Blind
from torchdiva.functional.strategies.parameters import ANY_SPEECH, DISPLACED, MISSING, PLACES
from torchdiva.functional.strategies.strategy import Hints
from torchdiva.kernels import ops
from torchdiva.kernels.blocks import Blocks


class Everyone(Blind):
    def check(self, spec: Tensor, hints: Hints, settings: SolverSettings) -> None:
        check_output(settings.num_sources, settings.scaling)
        if hints.mask is not None or hints.activity is not None:
            raise ValueError(
                "Expected no mask or activity with keep='all', found one. They say whom to keep, "
                "so use keep='one' with them."
            )
        if hints.pilot is not None:
            raise ValueError("Expected no pilot or enrollment with keep='all', found one.")
        super().check(spec, hints, settings)

    def output_filter(self, solution: Solution, settings: SolverSettings) -> OutputFilter:
        return output_filter(solution, settings)


def check_output(sources: int, scaling: str) -> None:
    if sources > 1 or scaling == "unit":
        raise ValueError(
            f"Expected one source at a microphone's scale with keep='all', found num_sources="
            f"{sources} and scaling={scaling!r}."
        )


def output_filter(main: Solution, settings: SolverSettings) -> OutputFilter:
    """From FastDIVA's solution for one source."""
    x, lengths = main.observation.x, main.observation.blocks.lengths
    blocks = Blocks.by_size(lengths, x, gev.block_frames(settings.tuning))
    observation = replace(main.observation, blocks=blocks)
    whitened = whiten(observation, settings)
    mixture = whitened.mixture

    live = cacgmm.LiveChannels.of(mixture, whitened.health.live)
    noise = Noise.of(mixture, whitened.health, settings.tuning)
    similarity = noise.similarity(mixture.covariances.transpose(1, 3))[:, 0]
    mask = _speech_mask(mixture, live, noise, similarity)
    filters = _filters_for_any_speech(whitened, mask, settings)
    anyone = replace(main, observation=observation, whitened=whitened, filters=filters)

    bins, kept = settings.tuning.bins(ANY_SPEECH.voice_hertz), _power(main)
    mask, ratio = mask[:, :, :bins], _power(anyone) / (kept + FAINT)
    missing = _missing_speech(ratio[:, :, :bins], mask, blocks, settings)
    share = torch.maximum(missing, _has_several_places(similarity, mask, blocks, settings))
    share = share * (1 - _displaced_speech(ratio, kept, blocks, settings))
    first, second = main.output_filter(settings), anyone.output_filter(settings)
    return replace(first.weighted(1 - share), added=second.weighted(share))


def _speech_mask(
    mixture: Mixture, live: cacgmm.LiveChannels, noise: Noise, similarity: Tensor
) -> Tensor:
    """A cACGMM of speech and noise, in which each block's speech learns from the blocks like it.

    It takes one step, since more would hand the quieter of two voices to the noise.
    """
    weights = ramp(similarity, ANY_SPEECH.similar).square()
    weights = weights / (weights.sum(-1, keepdim=True) + FAINT)

    def pool(scatter: Tensor) -> Tensor:
        speech = torch.einsum("btu,bsfuijc->bsftijc", weights, torch.view_as_real(scatter[:, :1]))
        speech = torch.view_as_complex(speech.contiguous())
        return torch.cat([speech, cacgmm.pooled(live, scatter[:, 1:])], 1)

    speech = noise.speech_probability(mixture)
    start = torch.cat([speech, 1 - speech], 1)
    state = cacgmm.State.of(mixture.x, mixture.blocks, start, mixture.covariance)
    return cacgmm.em_step(mixture, live, mixture.blocks, pool, None, state).posteriors[:, :1]


def _filters_for_any_speech(
    whitened: Whitened, mask: Tensor, settings: SolverSettings
) -> postfilter.Filters:
    """In an overlap, each bin follows whoever is louder there, and no null goes to the other."""
    mixture, microphone = whitened.mixture, whitened.reference.microphone
    speech = ops.covariance(mixture.x, mask, mixture.blocks)
    # Over the whole item, since the rest of one block would include a second talker in it.
    rest = ops.average(mixture.covariances - speech, mixture.blocks)
    rest = rest + NOISE.loading * mixture.covariance
    w, mixing = gev.beamformers(speech, rest, whitened.reference.unit)
    length = mixture.blocks.lengths.to(mask.dtype) / ANY_SPEECH.trusted.frames(settings.tuning)
    trust = postfilter.trust_in_filters(whitened, is_blind=True)
    trust = trust * length.clamp_max(1)[:, None, None, None, None]
    filters = postfilter.project_back(whitened, w, mixing, microphone, trust, settings)
    return replace(filters, gains=postfilter.mask_gains(mask, trust) if settings.refine else None)


def _has_several_places(
    similarity: Tensor, mask: Tensor, blocks: Blocks, settings: SolverSettings
) -> Tensor:
    """Whether speech comes from two places that are apart, as (batch, 1, 1, 1)."""
    speaking = ramp(ops.block_mean(mask.mean(2, keepdim=True), blocks).flatten(1), PLACES.speaking)
    stay = round(PLACES.stay.frames(settings.tuning) / gev.block_frames(settings.tuning))
    later = (ramp(similarity, PLACES.same) * speaking[:, None]).triu(stay)
    is_place = speaking * later.amax(-1)
    pairs = is_place[:, None] * is_place[:, :, None] * ramp(similarity, PLACES.apart)
    return pairs.amax((1, 2))[:, None, None, None]


def _missing_speech(
    ratio: Tensor, mask: Tensor, blocks: Blocks, settings: SolverSettings
) -> Tensor:
    """Whether the first output lacks speech that the second has, (batch, 1, 1, frame)."""
    missing = _nearby(mask * ramp(ratio, MISSING.ratio), blocks, settings)
    return _held(ramp(missing, MISSING.share), blocks, settings)


def _displaced_speech(
    ratio: Tensor, kept: Tensor, blocks: Blocks, settings: SolverSettings
) -> Tensor:
    """The bins in which the second output has given up the first's talker for a louder sound."""
    bins = settings.tuning.bins(ANY_SPEECH.voice_hertz)
    kept = kept[:, :, :bins]
    # Each frame counts alike, or one knock would decide.
    shares = kept / (kept.mean(2, keepdim=True) + DISPLACED.faint_power)
    lacking = _nearby(shares * (1 - ratio[:, :, :bins]).relu(), blocks, settings)
    when = _held(ramp(lacking, DISPLACED.share), blocks, settings)
    return when if ops.is_surely_none(when > 0) else when * ramp(ratio, DISPLACED.ratio)


def _nearby(values: Tensor, blocks: Blocks, settings: SolverSettings) -> Tensor:
    """The mean over all bins, and over the frames around each."""
    reach = MISSING.measured.frames(settings.tuning)
    return moving_mean(values.mean(2, keepdim=True), blocks.valid, reach)


def _held(findings: Tensor, blocks: Blocks, settings: SolverSettings) -> Tensor:
    return around(findings * blocks.valid, MISSING.held.frames(settings.tuning)).amax(-1)


def _power(solution: Solution) -> Tensor:
    """Of its output at the reference microphone, relative to each bin's mean there."""
    mixture, reference = solution.whitened.mixture, solution.whitened.reference
    filters = solution.filters.at_reference(solution.whitened)
    filters = filters * mixture.overall_variance(reference.microphone).rsqrt()
    return ops.power(filters, mixture.x, mixture.blocks)
