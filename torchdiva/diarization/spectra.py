"""Each window of the recording, as the solver's first stages see it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import torch
from torch import Tensor

from torchdiva.diarization.parameters import LISTENING
from torchdiva.diarization.timing import Framing, frames, smooth
from torchdiva.functional.common.algebra import FAINT, squared
from torchdiva.functional.common.settings import SPEECH
from torchdiva.functional.common.statistics import Mixture
from torchdiva.functional.preprocessing.channels import examine
from torchdiva.functional.preprocessing.observation import Observation
from torchdiva.functional.preprocessing.whitening import Basis, whitened_mixture
from torchdiva.functional.spatial.noise import Noise
from torchdiva.functional.spatial.parameters import NOISE
from torchdiva.kernels import ops
from torchdiva.kernels.blocks import Blocks

# From a first sample and the one after the last, to those samples as (channel, time).
Read = Callable[[int, int], Tensor]
# Its hop is the nearer one. The solver's durations come out a quarter shorter on these frames.
TUNING = SPEECH


@dataclass(frozen=True)
class Spectra:
    """One item with one block. It is not repaired, since a filled-in channel has no true delay."""

    observation: Observation
    framing: Framing

    def working(self) -> Tensor:
        """(channel, frame): false while a channel is muted or only hisses."""
        health = self.observation.health
        return health.live[0, :, None] & ~health.faulty[0]

    def whitened(self, bins: slice) -> tuple[Mixture, Basis, Noise]:
        health = self.observation.health
        band = replace(self.observation, x=self.observation.x[:, :, bins].contiguous())
        mixture, basis = whitened_mixture(band, TUNING, is_real=False)
        noise = Noise.of(mixture, health, TUNING)
        if band.x.shape[-1] < frames(LISTENING.clip_seconds):
            noise = replace(noise, covariance=_floor(band, mixture, basis, self.framing))
        return mixture, basis, noise


def _floor(band: Observation, mixture: Mixture, basis: Basis, framing: Framing) -> Tensor:
    """The covariance of a noise without direction that fills the gaps between the harmonics."""
    power = squared(band.x / basis.peak[..., 0]).mean(1, keepdim=True)
    low = power.quantile(LISTENING.floor_share, -1).add(FAINT).log()
    level = smooth(low, round(LISTENING.floor_hertz / framing.bin_width)).exp()
    white = ops.multiply(basis.inverse, basis.inverse.mH)
    return level[..., None, None, None] * white + NOISE.loading * mixture.covariance


class Spectrogram:
    """That of a whole recording, of which it keeps only the window that was last asked for."""

    def __init__(self, read: Read, num_samples: int, sample_rate: int) -> None:
        self.framing = framing = Framing.at(sample_rate)
        self.windows = framing.windows(num_samples)

        @lru_cache(1)
        def samples(window: range) -> Tensor:
            return _normalized(read(*framing.samples(window)))

        @lru_cache(1)
        def spectra(window: range, channels: tuple[int, ...]) -> Spectra:
            return _analyze(samples(window), channels, framing)

        self.samples, self.spectra = samples, spectra


def _analyze(waveform: Tensor, channels: tuple[int, ...], framing: Framing) -> Spectra:
    """A channel at a time, so that only the band that is kept adds up in memory."""
    bins = framing.bins(0, LISTENING.highest_hertz)
    x = torch.stack([framing.spectrogram(waveform[c])[bins].contiguous() for c in channels])[None]
    blocks = Blocks.by_count(torch.tensor([x.shape[-1]], device=x.device), x, 1)
    peak = ops.peak(x, blocks)
    health = examine(x, blocks, peak, TUNING, 0, None)
    return Spectra(Observation(x, blocks, peak, health, None), framing)


def _normalized(waveform: Tensor) -> Tensor:
    """With a peak of one, in single precision, and zero where it was not finite or never moves."""
    waveform = waveform.to(torch.promote_types(waveform.dtype, torch.float32)).nan_to_num(0, 0, 0)
    low, high = waveform.amin(1, keepdim=True), waveform.amax(1, keepdim=True)
    peak = torch.maximum(-low, high).max()
    return waveform.div_(peak.where(low < high, torch.inf)).float()
