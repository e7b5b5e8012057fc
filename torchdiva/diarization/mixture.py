"""Which source is heard in each frame, from a spatial mixture model (cACGMM; Ito et al., 2016).

Each place that a source visits is a class. So is the steady noise, and so is whatever is loud and
has no clear direction. A class has a covariance B in each bin, under which a snapshot z of M
channels and unit length has the likelihood 1 / (det B · (zᴴB⁻¹z)ᴹ). The priors vary in time and not
in frequency, so they say who speaks when.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchdiva.diarization.clustering import quantize
from torchdiva.diarization.spectra import SEGMENT_FRAMES, TINY, Spectra, power_of, smooth
from torchdiva.diarization.voicing import HARMONICS, find_voiced_frames

# In hertz. Higher bins cost as much as these, and seldom hold speech.
BAND = (HARMONICS[0], 4800)
# A class covers this many radii of a walk. Smaller ones have few frames, and then fit anything.
PLACE_RADIUS, MAX_PLACES = 0.8, 8
# The share of a covariance's diagonal that is added to it, so that it can be inverted.
LOADING = 1e-3
# A class also gets this much of a snapshot of noise, for the bins in which it has not been heard.
SHRINKAGE = 0.3
# A bin starts to count as a source's own at this multiple of the noise's power.
ABOVE_NOISE = 2
# How often the covariances are fitted, and the priors for each of those. With more, a talker's
# class learns the noises and other voices beside it.
NUM_ITERATIONS, PRIOR_STEPS = 2, 8
# Neighbouring frames share their evidence, and no class is ever ruled out.
PRIOR_FRAMES, MIN_PRIOR = 3, 1e-3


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
        nobody = spectra.power[:0].cpu().clone()
        return Presence([], nobody, nobody.bool(), nobody)
    members, seeds = (part.to(spectra.x.device) for part in _places(sources, labels, positions))
    z = _whiten(spectra.x[spectra.bins(*BAND)], spectra.is_noise)
    snr = power_of(z).mean(2)
    loudness = (1 - ABOVE_NOISE / snr).clamp_min(0)[:, None]
    noise = spectra.is_noise.float().expand_as(loudness)
    unlocated = (1 - seeds.sum(0)) * loudness
    posteriors = _fit(z, torch.cat([seeds * loudness, noise, unlocated], 1))[:, : len(seeds)]

    shares = members @ posteriors
    low = spectra.bins(*HARMONICS).stop - spectra.bins(*BAND).start
    # A voiced frame is credited to who has most of the harmonics, and most of the whole sound.
    lead = (shares - 0.5) * loudness
    is_own = (lead[:low].sum(0) > 0) & (lead.sum(0) > 0)
    voiced = is_own & find_voiced_frames(snr[:low], spectra.bin_width)
    levels = 10 * ((shares * snr[:, None]).mean(0) + TINY).log10()
    return Presence(sources, shares.mean(0).cpu(), voiced.cpu(), levels.cpu())


def _places(sources: list[int], labels: np.ndarray, positions: np.ndarray) -> tuple[Tensor, Tensor]:
    """Whose each place is, (source, place), and when it is the loudest, (place, frame)."""
    owners: list[int] = []
    places = np.full(len(labels), -1)
    for source in sources:
        landmarks, nearest = quantize(positions[labels == source], PLACE_RADIUS, MAX_PLACES)
        places[labels == source] = len(owners) + nearest
        owners += [source] * len(landmarks)
    members = np.equal.outer(sources, owners)
    seeds = np.equal.outer(range(len(owners)), places.repeat(SEGMENT_FRAMES))
    return torch.from_numpy(members).float(), torch.from_numpy(seeds).float()


def _whiten(x: Tensor, is_noise: Tensor) -> Tensor:
    """So that the noise has unit power in every direction, even if it comes from one."""
    noise = x[:, is_noise]
    whitener = _inverse_factor(noise.mT @ noise.conj() / noise.shape[1])
    return x @ whitener.mT.to(x.device)


def _inverse_factor(covariance: Tensor) -> Tensor:
    """L⁻¹, where LLᴴ is the loaded covariance. Not every device factors complex matrices."""
    covariance = covariance.cpu()
    powers = covariance.diagonal(dim1=-2, dim2=-1).real
    loading = LOADING * (powers + LOADING * powers.mean(-1, keepdim=True)) + TINY
    factor = torch.linalg.cholesky(covariance + torch.diag_embed(loading))
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device="cpu")
    return torch.linalg.solve_triangular(factor, identity, upper=False)


def _fit(z: Tensor, weights: Tensor) -> Tensor:
    """The posteriors, (freq, class, frame), by EM from the `weights` of the first covariances."""
    channels = z.shape[2]
    outer = _outer_products(z)
    priors, posteriors = torch.ones_like(weights[0]), torch.empty_like(weights)
    for _ in range(NUM_ITERATIONS):
        precisions, log_dets = _invert(weights @ outer.mT, channels)
        forms = (precisions.to(z.device) @ outer).clamp_min_(LOADING)
        likelihoods = forms.log().mul_(-channels).sub_(log_dets.to(z.device)).softmax(1)
        for _ in range(PRIOR_STEPS):
            torch.mul(likelihoods, priors, out=posteriors)
            posteriors /= posteriors.sum(1, keepdim=True)
            # EM multiplies the priors by this ratio. Its square gets there in half the steps.
            ratios = smooth(posteriors.mean(0) / priors, PRIOR_FRAMES)
            priors = normalize(priors * ratios.square(), p=1, dim=0) + MIN_PRIOR
        weights = posteriors / forms
    return posteriors


def _outer_products(z: Tensor) -> Tensor:
    """zzᴴ / zᴴz as (freq, M², frame).

    The sum of a Hermitian matrix's real and imaginary parts holds all of it, and keeps inner
    products. So both steps of EM are products of real matrices.
    """
    z = (z * (power_of(z).sum(2, keepdim=True) + TINY).rsqrt()).mT
    real, imag = z.real.contiguous(), z.imag.contiguous()
    outer = (real + imag)[:, :, None] * real[:, None]
    return outer.addcmul_((imag - real)[:, :, None], imag[:, None]).flatten(1, 2)


def _invert(sums: Tensor, channels: int) -> tuple[Tensor, Tensor]:
    """B⁻¹ and log det B, from weighted `sums` of outer products, and packed like them."""
    sums = sums.cpu().unflatten(2, (channels, channels))
    sums = sums + SHRINKAGE * torch.eye(channels, dtype=sums.dtype, device="cpu") / channels
    sums = sums / sums.diagonal(dim1=2, dim2=3).mean(2)[..., None, None]
    root = _inverse_factor(torch.complex(sums + sums.mT, sums - sums.mT) / 2)
    inverse = root.mH @ root
    log_dets = -2 * root.diagonal(dim1=2, dim2=3).real.log().sum(2, keepdim=True)
    return (inverse.real + inverse.imag).flatten(2), log_dets
