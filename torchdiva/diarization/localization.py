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

from torchdiva.diarization.parameters import CROSSTALK, DELAYS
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
        second_delays: Those of the bins that the first do not explain,
        second_scores: and how well they fit.
        working: False while a channel is muted or only hisses.
        levels: The mean logarithm of the power at the onsets of sounds,
        backgrounds: and in all bins, which shows the channel's gain.
        in_phase: (segment, channel, channel): the score that each pair has without a delay.
    """

    delays: np.ndarray
    scores: np.ndarray
    second_delays: np.ndarray
    second_scores: np.ndarray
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


class _Fit(NamedTuple):
    """Its `scores` and `in_phase` are as in `Cues`, but the first is summed over the channels."""

    delays: Tensor
    scores: Tensor
    in_phase: Tensor
    unexplained: Tensor


def estimate_cues(spectra: Spectra) -> Cues:
    x, working = spectra.observation.x, spectra.working()
    working = working.unflatten(1, (-1, SEGMENT_FRAMES)).all(2).T
    others = (working.sum(1, keepdim=True) - 1).clamp_min(1)
    phases, powers, weights = _onsets(spectra)
    first = _fit(phases, weights, spectra)
    second = _fit(phases, weights * first.unexplained, spectra)
    levels = powers.log_()
    cues = (
        first.delays,
        first.scores / others,
        second.delays,
        second.scores / others,
        working,
        _by_segment(levels * weights) / (_by_segment(weights) + epsilon(x)),
        _by_segment(levels) / (SEGMENT_FRAMES * x.shape[2]),
        first.in_phase,
    )
    return Cues(*(cue.cpu().numpy() for cue in cues))


def unexplained_bins(spectra: Spectra) -> Tensor:
    """(freq, frame): true where the sound is not from the segment's first position."""
    phases, _, weights = _onsets(spectra)
    return _fit(phases, weights, spectra).unexplained[0, 0]


def _onsets(spectra: Spectra) -> tuple[Tensor, Tensor, Tensor]:
    """The phases and the powers of the bins, and how much each counts."""
    x = spectra.observation.x
    powers = squared(x) + epsilon(x) ** 4
    return x * powers.rsqrt(), powers, _onset_weights(spectra, powers.mean(1, keepdim=True))


def _fit(phases: Tensor, weights: Tensor, spectra: Spectra) -> _Fit:
    segments = Blocks.by_size(spectra.observation.blocks.lengths, phases, SEGMENT_FRAMES)
    cross = ops.covariance(phases, SEGMENT_FRAMES * weights, segments)
    own = cross.diagonal(dim1=-2, dim2=-1).real
    # Each channel is aligned with one that hears the segment well, and then with all the others.
    reference = squared(cross).sum(2, keepdim=True).sum(-2, keepdim=True).argmax(-1, keepdim=True)
    response = gather(cross, 5, reference.expand(*own.shape, 1))[..., 0]
    for _ in range(DELAYS.iterations):
        delays, steering = _strongest_delays(response, spectra.framing.bin_width)
        others = ops.multiply(cross, steering) - own * steering
        response = others + DELAYS.damping * own * steering
    chance = (_by_segment(weights.square()) + 1).sqrt()
    explained = squared(ops.project(steering, phases, segments)) / phases.shape[1] ** 2
    return _Fit(
        delays,
        (others * steering.conj()).real.sum(2)[0, 0] / chance,
        cross.real.sum(2)[0, 0] / chance[..., None],
        explained < CROSSTALK.explained,
    )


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
