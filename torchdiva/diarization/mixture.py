"""Which source is heard in each frame, from the solver's mixture model (cACGMM; Ito et al., 2016).

Each place that a source visits is a class. So is the steady noise, and so is whatever is loud and
has no clear direction. Guided separation is told the priors of its classes. Here they are fitted,
and since they vary in time and not in frequency, they say who speaks when.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchdiva.diarization.clustering import quantize
from torchdiva.diarization.localization import unexplained_bins
from torchdiva.diarization.parameters import CLASSES, VOICING
from torchdiva.diarization.spectra import Spectra
from torchdiva.diarization.timing import SEGMENT_FRAMES, frames, smooth
from torchdiva.diarization.voicing import find_voiced_frames
from torchdiva.functional.common.algebra import FAINT
from torchdiva.functional.common.statistics import Mixture
from torchdiva.functional.spatial.cacgmm import LiveChannels, State
from torchdiva.functional.spatial.noise import Noise


@dataclass(frozen=True)
class Presence:
    """What is heard in one window, on the host.

    Attributes:
        sources: The label of each row.
        shares: (source, frame): how much of the frame's spectrum is that source's.
        voiced: (source, frame): whether it has a voice's harmonics.
        levels: (source, frame): its power over that of the noise, in dB.
    """

    sources: list[int]
    shares: Tensor
    voiced: Tensor
    levels: Tensor


def estimate_presence(spectra: Spectra, labels: np.ndarray, positions: np.ndarray) -> Presence:
    """The `labels` and `positions` of the window's segments start the classes off."""
    sources = np.unique(labels[labels >= 0]).tolist()
    if not sources:
        nobody = torch.zeros(0, SEGMENT_FRAMES * len(labels), device="cpu")
        return Presence([], nobody, nobody.bool(), nobody)
    health, framing = spectra.observation.health, spectra.framing
    harmonics = framing.bins(*VOICING.harmonics_hertz)
    band = framing.bins(VOICING.harmonics_hertz[0], CLASSES.highest_hertz)
    mixture, _, noise = spectra.whitened(band)
    members, seeds = (part.to(mixture.x.device) for part in _places(sources, labels, positions))

    # Signals are (class or source, freq, frame) from here on.
    snr, speech = noise.ratio(mixture)[0], noise.speech_probability(mixture)[0]
    seeds, second = seeds[:, :, None]
    if second.any():
        moved = second * unexplained_bins(spectra)[band]
        seeds = seeds * (1 - moved.sum(0)) + moved
    unlocated = 1 - seeds.sum(0, keepdim=True)
    start = torch.cat([torch.cat([seeds, unlocated]) * speech, 1 - speech])
    posteriors = _fit(mixture, LiveChannels.of(mixture, health.live), noise, start)
    shares = torch.tensordot(members, posteriors[: len(seeds)], 1) * health.counted

    # A voiced frame is credited to who has most of the harmonics, and most of the whole sound.
    low, lead = harmonics.stop - harmonics.start, (shares - 0.5) * speech
    is_own = (lead[:, :low].sum(1) > 0) & (lead.sum(1) > 0)
    voiced = is_own & find_voiced_frames(snr[0, :low], framing)
    levels = 10 * ((shares * snr).mean(1) + FAINT).log10()
    return Presence(sources, shares.mean(1).cpu(), voiced.cpu(), levels.cpu())


def _places(sources: list[int], labels: np.ndarray, positions: np.ndarray) -> tuple[Tensor, Tensor]:
    """Whose each place is, (source, place), and when it is located, (rank, place, frame)."""
    owners: list[int] = []
    places = np.full(labels.shape, -1)
    for source in sources:
        own = labels == source
        landmarks, nearest = quantize(positions[own], CLASSES.place_radius, CLASSES.max_places)
        places[own] = len(owners) + nearest
        owners += [source] * len(landmarks)
    members = np.equal.outer(sources, owners)
    seeds = np.equal.outer(range(len(owners)), places.repeat(SEGMENT_FRAMES, 0)).transpose(2, 0, 1)
    return torch.from_numpy(members).float(), torch.from_numpy(seeds).float()


def _fit(mixture: Mixture, live: LiveChannels, noise: Noise, posteriors: Tensor) -> Tensor:
    """Improves the `posteriors` by EM, in place."""
    # Every class starts from the noise's B. From the mixture's, more faint speech is missed.
    background = live.at_unit_level(noise.covariance)
    state = State.of(mixture.x, mixture.blocks, posteriors[None], background)
    one_frame = background / (live.count[..., None] * posteriors.shape[-1])
    priors = torch.ones_like(posteriors[:, :1])
    for _ in range(CLASSES.iterations):
        state = state.refitted(mixture, live, mixture.blocks, (CLASSES.shrinkage * one_frame).add)
        likelihoods = state.log_likelihoods(live, confidence=1)[0].softmax(0)
        for _ in range(CLASSES.prior_steps):
            torch.mul(likelihoods, priors, out=posteriors)
            posteriors /= posteriors.sum(0)
            # EM multiplies the priors by this ratio. Its square gets there in half the steps.
            ratios = posteriors.mean(1, keepdim=True) / priors
            ratios = smooth(ratios, frames(CLASSES.prior_seconds))
            priors = normalize(priors * ratios.square(), p=1, dim=0) + CLASSES.min_prior
    return posteriors
