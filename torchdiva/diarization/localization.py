"""Where the sound of each segment comes from, as its delays between the microphones.

The delays τ maximise the steered response aᴴCa, with a = exp(−2πifτ), where C holds the phase
differences between the channels (SRP-PHAT). Without a geometry, each delay is a free parameter.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchdiva.diarization.parameters import DELAYS, POSITIONS
from torchdiva.diarization.spectra import Spectra
from torchdiva.diarization.timing import SEGMENT_FRAMES, frames
from torchdiva.functional.common.algebra import epsilon, squared
from torchdiva.functional.common.frames import delayed
from torchdiva.functional.common.statistics import variance
from torchdiva.kernels import ops
from torchdiva.kernels.blocks import Blocks
from torchdiva.kernels.numerics import gather


def estimate_delays(spectra: Spectra) -> tuple[np.ndarray, np.ndarray]:
    """The delays in seconds and their scores, both (segment, channel)."""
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
    fit = (others * steering.conj()).real.sum(2)[0, 0] / (x.shape[1] - 1)
    chance = (weights.square().sum(2).view(-1, SEGMENT_FRAMES).sum(1, keepdim=True) + 1).sqrt()
    return delays.cpu().numpy(), (fit / chance).cpu().numpy()


def reliable_channels(scores: np.ndarray) -> list[int]:
    """Without those that only hiss, are reversed, or are dead for a while, but two at least."""
    scores = scores[scores.max(1) > POSITIONS.min_score]
    if not len(scores):
        return list(range(scores.shape[1]))
    reliability = np.quantile(scores / scores.max(1, keepdims=True), POSITIONS.often, axis=0)
    reliability -= (scores == 0).mean(0) > POSITIONS.max_dead
    least = min(POSITIONS.min_reliability, np.sort(reliability)[-2])
    return np.flatnonzero(reliability >= least).tolist()


def to_positions(delays: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """(segment, axis), in radii of the array, and NaN for a segment without a clear direction."""
    delays = delays - delays.mean(1, keepdims=True)
    is_clear = scores.mean(1) > POSITIONS.min_score
    radius = np.quantile(delays[is_clear].std(1), 0.75) if is_clear.any() else 0
    positions = delays / (max(radius, POSITIONS.min_radius_seconds) * math.sqrt(delays.shape[1]))
    return np.where(is_clear[:, None], positions, np.nan)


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
