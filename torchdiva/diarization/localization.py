"""Where the sound of each segment comes from, as the microphones' delays and levels.

The delays τ maximise the steered response aᴴCa, with a = exp(−2πifτ), where C holds the phase
differences between the channels (SRP-PHAT). Without a geometry, each delay is a free parameter.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdiva.diarization.parameters import DELAYS
from torchdiva.diarization.spectra import Spectra
from torchdiva.diarization.timing import SEGMENT_FRAMES, frames
from torchdiva.functional.common.algebra import epsilon, squared
from torchdiva.functional.common.frames import delayed
from torchdiva.functional.common.statistics import variance
from torchdiva.kernels import ops
from torchdiva.kernels.blocks import Blocks
from torchdiva.kernels.numerics import gather


class Cues(NamedTuple):
    """All are (segment, channel), on the host.

    Attributes:
        delays: In seconds.
        scores: How many standard deviations better than chance those fit.
        working: False while a channel is muted or only hisses.
        levels: The mean logarithm of the power at the onsets of sounds,
        backgrounds: and in all bins, which shows the channel's gain.
        in_phase: (segment, channel, channel): the score that each pair has without a delay.
    """

    delays: np.ndarray
    scores: np.ndarray
    working: np.ndarray
    levels: np.ndarray
    backgrounds: np.ndarray
    in_phase: np.ndarray

    @staticmethod
    def joined(windows: Iterable["Cues"]) -> "Cues":
        return Cues(*map(np.concatenate, zip(*windows, strict=True)))

    def of_channels(self, channels: list[int]) -> "Cues":
        *rows, in_phase = (cue[:, channels] for cue in self)
        return Cues._make([*rows, in_phase[:, :, channels]])


def estimate_cues(spectra: Spectra) -> Cues:
    x, bin_width = spectra.observation.x, spectra.framing.bin_width
    segments = Blocks.by_size(spectra.observation.blocks.lengths, x, SEGMENT_FRAMES)
    powers = squared(x) + epsilon(x) ** 4
    weights = _onset_weights(spectra, powers.mean(1, keepdim=True))
    cross = ops.covariance(x * powers.rsqrt(), SEGMENT_FRAMES * weights, segments)
    own = cross.diagonal(dim1=-2, dim2=-1).real
    # Each channel is aligned with one that hears the segment well, and then with all the others.
    reference = squared(cross).sum(2, keepdim=True).sum(-2, keepdim=True).argmax(-1, keepdim=True)
    response = gather(cross, 5, reference.expand(*own.shape, 1))[..., 0]
    for _ in range(DELAYS.iterations):
        delays, steering = _strongest_delays(response, bin_width)
        others = ops.multiply(cross, steering) - own * steering
        response = others + DELAYS.damping * own * steering
    working = spectra.working().unflatten(1, (-1, SEGMENT_FRAMES)).all(2).T
    fit = (others * steering.conj()).real.sum(2)[0, 0] / (working.sum(1, True) - 1).clamp_min(1)
    chance = (_by_segment(weights.square()) + 1).sqrt()
    levels = powers.log_()
    cues = (
        delays,
        fit / chance,
        working,
        _by_segment(levels * weights) / (_by_segment(weights) + epsilon(x)),
        _by_segment(levels) / (SEGMENT_FRAMES * x.shape[2]),
        cross.real.sum(2)[0, 0] / chance[..., None],
    )
    return Cues(*(cue.cpu().numpy() for cue in cues))


def _by_segment(signal: Tensor) -> Tensor:
    """The sum over each segment's bins, (segment, channel)."""
    return signal[0].sum(1).unflatten(1, (-1, SEGMENT_FRAMES)).sum(2).T


def _onset_weights(spectra: Spectra, power: Tensor) -> Tensor:
    """From the microphones' mean `power`."""
    _, basis, noise = spectra.whitened(slice(None))
    floor = (variance(basis.microphones, noise.covariance) * basis.peak**2).mean(1, keepdim=True)
    lags = range(1, frames(DELAYS.previous_seconds) + 1)
    previous = torch.stack([delayed(power, lag) for lag in lags]).amax(0)
    masking = DELAYS.above_noise * floor[..., 0] + DELAYS.above_previous * previous
    masking = masking + DELAYS.leakage * power.mean(2, keepdim=True)
    weights = (1 - masking / power).clamp_min(0) * spectra.observation.health.counted
    weights[:, :, spectra.framing.bins(0, DELAYS.lowest_hertz)] = 0
    return weights


def _strongest_delays(cross_spectra: Tensor, bin_width: float) -> tuple[Tensor, Tensor]:
    """τ at the peak of each cross-correlation, (segment, channel), and its vectors a."""
    lags = 2 ** round(-math.log2(DELAYS.lag_seconds * bin_width))
    correlations = torch.fft.irfft(cross_spectra[0, 0].movedim(0, 2), lags)
    top, peak = correlations.max(2, keepdim=True)
    left, right = (correlations.gather(2, (peak + step) % lags) for step in (-1, 1))
    lag = peak + (right - left) / (2 * (2 * top - left - right) + epsilon(top) ** 2)
    delays = ((lag[..., 0] + lags / 2) % lags - lags / 2) / (lags * bin_width)
    bins = torch.arange(cross_spectra.shape[2], device=delays.device)
    angles = bins[:, None, None] * delays * (-2 * math.pi * bin_width)
    return delays, torch.complex(angles.cos(), angles.sin())[None, None]
