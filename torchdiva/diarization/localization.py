"""Where the sound of each segment comes from, as its delays between the microphones.

The delays τ maximise the steered response aᴴCa, with a = exp(−2πifτ), where C holds the phase
differences between the channels (SRP-PHAT). Without a geometry, each delay is a free parameter.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdiva.diarization.spectra import SEGMENT_FRAMES, TINY, Spectra, power_of

# Below this, in hertz, reverberation is alike at all microphones and pulls the delays to zero.
LOWEST_FREQUENCY = 200
# A bin counts once its power is above these multiples of the noise and of the two frames before it.
# Onsets come straight from the mouth, and what follows them also from the walls.
ABOVE_NOISE, ABOVE_PREVIOUS = 2.5, 1.3
# The steps of a cross-correlation in seconds, fine enough for a parabola to fit its peak.
LAG_STEP = 3e-5
# How often all delays are fitted, and each one's weight on itself, without which two would swap.
NUM_ITERATIONS, DAMPING = 2, 0.15
# A segment has a position if its delays fit so many standard deviations better than chance.
MIN_SCORE = 4.5
# A channel that often fits less than this share as well as the best is faulty, or reversed.
MIN_RELIABILITY, OFTEN = 0.45, 0.1
# A channel that is dead for more than this share of the sound would put talkers in new places.
MAX_DEAD = 0.01
# In seconds of delay. Smaller arrays count as this large, since delays are no more precise.
MIN_RADIUS = 1e-4


def estimate_delays(spectra: Spectra) -> tuple[np.ndarray, np.ndarray]:
    """The delays in seconds and their scores, both (segment, channel)."""
    x, weights = spectra.x, _onset_weights(spectra).unflatten(1, (-1, SEGMENT_FRAMES))
    phases = (x * (power_of(x) + TINY**2).rsqrt()).unflatten(1, (-1, SEGMENT_FRAMES))
    cross = ((phases * weights[..., None]).mT @ phases.conj()).transpose(0, 1).contiguous()
    own = cross.diagonal(dim1=2, dim2=3).real
    # Each channel is aligned with one that hears the segment well, and then with all the others.
    reference = power_of(cross).sum((1, 2)).argmax(1)
    response = cross[torch.arange(len(cross), device=x.device), :, :, reference]
    for _ in range(NUM_ITERATIONS):
        delays, steering = _strongest_delays(response, spectra.bin_width)
        others = (cross * steering[:, :, None]).sum(3) - own * steering
        response = others + DAMPING * own * steering
    fit = (others * steering.conj()).real.sum(1) / (x.shape[2] - 1)
    chance = (weights.square().sum((0, 2)) + 1).sqrt()
    return delays.cpu().numpy(), (fit / chance[:, None]).cpu().numpy()


def reliable_channels(scores: np.ndarray) -> list[int]:
    """Without those that only hiss, are reversed, or are dead for a while, but two at least."""
    scores = scores[scores.max(1) > MIN_SCORE]
    if not len(scores):
        return list(range(scores.shape[1]))
    reliability = np.quantile(scores / scores.max(1, keepdims=True), OFTEN, axis=0)
    reliability -= (scores == 0).mean(0) > MAX_DEAD
    return np.flatnonzero(reliability >= min(MIN_RELIABILITY, np.sort(reliability)[-2])).tolist()


def to_positions(delays: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """(segment, axis), in radii of the array, and NaN for a segment without a clear direction."""
    delays = delays - delays.mean(1, keepdims=True)
    is_clear = scores.mean(1) > MIN_SCORE
    radius = np.quantile(delays[is_clear].std(1), 0.75) if is_clear.any() else 0
    positions = delays / (max(radius, MIN_RADIUS) * math.sqrt(delays.shape[1]))
    return np.where(is_clear[:, None], positions, np.nan)


def _onset_weights(spectra: Spectra) -> Tensor:
    power = spectra.power
    noise = power[:, spectra.is_noise].mean(1, keepdim=True)
    earlier = pad(power, (2, 0))
    previous = torch.maximum(earlier[:, :-2], earlier[:, 1:-1])
    masking = ABOVE_NOISE * noise + ABOVE_PREVIOUS * previous + TINY
    weights = (1 - masking / power).clamp_min(0)
    weights[spectra.bins(0, LOWEST_FREQUENCY)] = 0
    return weights


def _strongest_delays(cross_spectra: Tensor, bin_width: float) -> tuple[Tensor, Tensor]:
    """τ at the peak of each cross-correlation, from (segment, freq, channel), and its a."""
    lags = 2 ** round(-math.log2(LAG_STEP * bin_width))
    correlations = torch.fft.irfft(cross_spectra.mT, lags)
    top, peak = correlations.max(2, keepdim=True)
    left, right = (correlations.gather(2, (peak + step) % lags) for step in (-1, 1))
    lag = peak + (right - left) / (2 * (2 * top - left - right) + TINY)
    delays = ((lag[..., 0] + lags / 2) % lags - lags / 2) / (lags * bin_width)
    bins = torch.arange(cross_spectra.shape[1], device=delays.device)
    angles = bins[:, None] * delays[:, None] * (-2 * math.pi * bin_width)
    return delays, torch.complex(angles.cos(), angles.sin())
