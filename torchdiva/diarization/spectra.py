"""Each window of the recording, as the solver's first stages see it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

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
# So many are read together, in all channels.
SAMPLES_AT_ONCE = 2**20
# The peak working memory for each second of a window, as measured.
BYTES_PER_SECOND, BYTES_PER_CHANNEL_SECOND = 1.5e6, 0.8e6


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
    """That of a whole recording, of which it keeps only the window that was last asked for.

    With `memory`, in bytes, the windows are shortened until the work on one fits.
    """

    def __init__(
        self, read: Read, num_samples: int, sample_rate: int, memory: float | None = None
    ) -> None:
        first = read(0, min(num_samples, 1))
        self.num_channels, self.device = len(first), first.device
        self.framing, self._num_samples = Framing.at(sample_rate), num_samples
        self._read, self._memory = read, memory or math.inf
        self.windows = self.windows_for(min(self.num_channels, LISTENING.max_channels))
        self._last: tuple[object, Spectra] | None = None

    def windows_for(self, channels: int, longest: float = math.inf) -> list[range]:
        """Shorter ones for more channels than are listened to, so that they take no more memory."""
        fitting = self._memory / (BYTES_PER_SECOND + channels * BYTES_PER_CHANNEL_SECOND)
        seconds = min(max(fitting, LISTENING.min_window_seconds), LISTENING.window_seconds, longest)
        seconds *= min(LISTENING.max_channels / max(channels, 1), 1)
        return self.framing.windows(self._num_samples, max(seconds, LISTENING.clip_seconds))

    def spectra(self, window: range, channels: tuple[int, ...]) -> Spectra:
        if not self._last or self._last[0] != (window, channels):
            self._last = None
            self._last = (window, channels), self._analyze(window, channels, self.framing)
        return self._last[1]

    def dense(self, window: range, channels: tuple[int, ...]) -> Spectra:
        """With every frame of the STFT, which dereverberation and the source model need."""
        self._last = None
        return self._analyze(window, channels, replace(self.framing, stride=1))

    def _analyze(self, window: range, channels: tuple[int, ...], framing: Framing) -> Spectra:
        x = self._transform(window, channels, framing)[None]
        blocks = Blocks.by_count(torch.tensor([x.shape[-1]], device=x.device), x, 1)
        peak = ops.peak(x, blocks)
        health = examine(x, blocks, peak, TUNING, 0, None)
        return Spectra(Observation(x, blocks, peak, health, None), framing)

    def _transform(self, window: range, channels: tuple[int, ...], framing: Framing) -> Tensor:
        """With a peak of one, in single precision, and zero where it was not finite or never moves.

        It is read in pieces, so that only the band and the channels that are kept add up in memory.
        """
        first, last = framing.samples(window)
        bins, margin = framing.bins(0, LISTENING.highest_hertz), framing.margin
        # As many frames at once, however dense they are.
        step = framing.hop * max(SAMPLES_AT_ONCE // (self.framing.hop * self.num_channels), 1)
        pieces, ranges = [], []
        for start in range(first - margin, last - margin, step):
            stop = min(start + step, last - margin) + 2 * margin
            samples = _finite(self._read(max(start, first), min(stop, last))[list(channels)])
            ranges.append(torch.stack([samples.amin(1), samples.amax(1)]))
            samples = _over(samples, ranges[-1].abs().max()).float()
            samples = pad(samples, (max(first - start, 0), max(stop - last, 0)))
            pieces.append(framing.spectrogram(samples)[:, bins].contiguous())
        extremes = torch.stack(ranges)
        peaks = extremes.abs().amax((1, 2))
        moves = extremes[:, 0].amin(0) < extremes[:, 1].amax(0)
        for piece, share in zip(pieces, _over(peaks, peaks.max()), strict=True):
            piece *= (share * moves).float()[:, None, None]
        return torch.cat(pieces, -1)


def _over(values: Tensor, peak: Tensor) -> Tensor:
    return values / peak.where(peak > 0, 1)


def _finite(samples: Tensor) -> Tensor:
    return samples.to(torch.promote_types(samples.dtype, torch.float32)).nan_to_num(0, 0, 0)
